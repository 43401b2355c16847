#include <setjmp.h>
#include <stdarg.h>

#include "l7/proxy_protocol.h"
#include "lib/addr.h"

#include <cmocka.h>

#define SIGNATURE "\x0d\x0a\x0d\x0a\x00\x0d\x0a\x51\x55\x49\x54\x0a"

static void assert_header(const char *from, const char *to, const char *expected, size_t length)
{
    uint8_t header[PROXY_HEADER_MAX];
    struct addr client, vip;

    assert_true(addr_parse(from, &client) && addr_parse(to, &vip));
    assert_int_equal(proxy_header_write(header, &client, 0xabcd, &vip, 80), length);
    assert_memory_equal(header, expected, length);
}

static void both_families_are_written(void **state UNUSED)
{
    assert_header("10.1.2.3", "198.18.0.1",
                  SIGNATURE "\x21\x11\0\x0c\x0a\1\2\3\xc6\x12\0\1\xab\xcd\0\x50", 28);
    assert_header("2001:db8::1", "2001:db8:f::2",
                  SIGNATURE "\x21\x21\0\x24"
                            "\x20\1\x0d\xb8\0\0\0\0\0\0\0\0\0\0\0\1"
                            "\x20\1\x0d\xb8\0\x0f\0\0\0\0\0\0\0\0\0\2\xab\xcd\0\x50",
                  52);
}

int main(void)
{
    const struct CMUnitTest tests[] = {cmocka_unit_test(both_families_are_written)};

    return cmocka_run_group_tests(tests, NULL, NULL);
}
