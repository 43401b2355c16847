#include <setjmp.h>
#include <stdarg.h>

#include "l7/sni.h"
#include "tests/support/client_hello.h"

#include <cmocka.h>

static char name[SNI_MAX_NAME + 1];

static void the_name_is_found_however_the_hello_is_cut(void **state G_GNUC_UNUSED)
{
    static const size_t record_sizes[] = {1, 2, 3, 7, 100, 16384};

    for (size_t i = 0; i < G_N_ELEMENTS(record_sizes); i++) {
        g_autoptr(GByteArray) hello = client_hello("Shop.Example.", record_sizes[i]);

        for (size_t cut = 0; cut < hello->len; cut++)
            assert_int_equal(sni_parse(hello->data, cut, name), SNI_MORE);
        assert_int_equal(sni_parse(hello->data, hello->len, name), SNI_DONE);
        assert_string_equal(name, "shop.example");

        g_byte_array_append(hello, (const guint8 *)"\x17 early data", 12);
        assert_int_equal(sni_parse(hello->data, hello->len, name), SNI_DONE);
    }
}

static void a_hello_may_have_no_name(void **state G_GNUC_UNUSED)
{
    g_autoptr(GByteArray) hello = client_hello(NULL, 16384);
    const guint8 no_extensions[50] = {22, 3, 0, 0, 45, 1, 0, 0, 41, 3, 0, [45] = 2, [48] = 1};

    assert_int_equal(sni_parse(hello->data, hello->len, name), SNI_DONE);
    assert_string_equal(name, "");
    assert_int_equal(sni_parse(no_extensions, sizeof no_extensions, name), SNI_DONE);
    assert_string_equal(name, "");
}

static void a_damaged_name_is_refused(void **state G_GNUC_UNUSED)
{
    g_autoptr(GByteArray) hello = client_hello("shop.example", 16384);
    guint8 *found = memmem(hello->data, hello->len, "shop", 4);

    /* The lengths of the extension, the list and the name; the name's type; and its first byte. */
    for (guint8 *at = found - 7; at <= found; at++) {
        *at ^= 0x80;
        assert_int_equal(sni_parse(hello->data, hello->len, name), SNI_BAD);
        *at ^= 0x80;
    }
}

static void other_protocols_and_endless_hellos_are_refused(void **state G_GNUC_UNUSED)
{
    static guint8 endless[SNI_MAX_HELLO] = {22, 3, 1, 0x40, 0, 1, 0, 0x7f, 0xfc, [44] = 0x7f, 0xd0};

    assert_int_equal(sni_parse("G", 1, name), SNI_BAD);
    assert_int_equal(sni_parse("\x16\x03\x01\0\0", 5, name), SNI_BAD);
    assert_int_equal(sni_parse("\x16\x03\x01\0\4\2", 6, name), SNI_BAD);
    assert_int_equal(sni_parse("\x16\x03\x01\0\4\1\1\0\0", 9, name), SNI_BAD);

    memcpy(endless + 5 + 16384, endless, 5);
    assert_int_equal(sni_parse(endless, sizeof endless - 1, name), SNI_MORE);
    assert_int_equal(sni_parse(endless, sizeof endless, name), SNI_BAD);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(the_name_is_found_however_the_hello_is_cut),
        cmocka_unit_test(a_hello_may_have_no_name),
        cmocka_unit_test(a_damaged_name_is_refused),
        cmocka_unit_test(other_protocols_and_endless_hellos_are_refused),
    };

    return cmocka_run_group_tests(tests, NULL, NULL);
}
