#include <netinet/in.h>
#include <unistd.h>

#include "controller/store_gateway.h"
#include "tests/support/unit.h"

/* A port of loopback that is held, and that refuses connections. */
static unsigned closed_port(int *fd)
{
    struct sockaddr_in address = {AF_INET, .sin_addr.s_addr = htonl(INADDR_LOOPBACK)};
    socklen_t size = sizeof address;

    *fd = socket(AF_INET, SOCK_STREAM, 0);
    assert_int_equal(bind(*fd, (struct sockaddr *)&address, size), 0);
    assert_int_equal(getsockname(*fd, (struct sockaddr *)&address, &size), 0);
    return ntohs(address.sin_port);
}

static void assert_asks(struct gateway *gateway, unsigned port)
{
    g_autofree char *start = g_strdup_printf("etcd at 127.0.0.1:%u: ", port);
    g_autoptr(json_t) request = json_object();
    g_autoptr(GError) error = NULL;

    assert_null(gateway_call(gateway, "kv/range", request, 1000, &error));
    assert_true(g_str_has_prefix(error->message, start));
}

static void a_member_that_failed_one_twin_is_passed_over_by_both(void **state UNUSED)
{
    const struct store_options options = {0};
    int fds[2];
    unsigned first = closed_port(&fds[0]), second = closed_port(&fds[1]);
    g_autofree char *location = g_strdup_printf("etcd://127.0.0.1:%u,127.0.0.1:%u", first, second);
    struct gateway *gateway = gateway_new(location, &options, NULL);
    struct gateway *twin = gateway_twin(gateway, &options);

    assert_asks(twin, first);
    assert_asks(gateway, second);
    gateway_free(gateway);
    assert_asks(twin, first);
    gateway_free(twin);
    close(fds[0]);
    close(fds[1]);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(a_member_that_failed_one_twin_is_passed_over_by_both),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
