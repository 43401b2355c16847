#include <arpa/inet.h>
#include <microhttpd.h>

#include "lib/remote.h"
#include "tests/support/unit.h"

static void servers_are_split_and_need_a_scheme(void **state UNUSED)
{
    g_auto(GStrv) servers = remote_servers("https://a:1/, unix:/run/s", NULL);
    g_autofree char *joined = g_strjoinv("|", servers);

    assert_string_equal(joined, "https://a:1|unix:/run/s");
    assert_null(remote_servers("https://a:1,b:1", NULL));
}

static void a_token_is_one_line(void **state UNUSED)
{
    g_autofree char *header = remote_authorization(NULL, " secret\r\n", NULL);

    assert_string_equal(header, "Authorization: Bearer secret");
    assert_null(remote_authorization(NULL, "secret\r\nHost: other", NULL));
    assert_null(remote_authorization("/dev/null", "secret", NULL));
}

static void run_in(const char *folder, const char *words)
{
    g_auto(GStrv) argv = g_strsplit(words, " ", -1);
    int status = -1;

    g_spawn_sync(folder, argv, NULL, G_SPAWN_SEARCH_PATH | G_SPAWN_STDERR_TO_DEV_NULL, NULL, NULL,
                 NULL, NULL, &status, NULL);
    assert_int_equal(status, 0);
}

static char *read_in(const char *folder, const char *name)
{
    g_autofree char *path = g_build_filename(folder, name, NULL);
    char *text;

    assert_true(g_file_get_contents(path, &text, NULL, NULL));
    return text;
}

/* The server's certificate is in `folder`, which stands for the system's authorities. */
static CURLcode handshake(struct MHD_Daemon *daemon, const char *folder, const char *authority)
{
    g_autofree char *ca_file = authority ? g_build_filename(folder, authority, NULL) : NULL;
    g_autofree char *server = g_strdup_printf(
        "https://127.0.0.1:%u", MHD_get_daemon_info(daemon, MHD_DAEMON_INFO_BIND_PORT)->port);
    CURL *curl = curl_easy_init();

    curl_easy_setopt(curl, CURLOPT_CAPATH, folder);
    curl_easy_setopt(curl, CURLOPT_CONNECT_ONLY, 1L);
    remote_aim(curl, server, "", ca_file);

    const CURLcode code = curl_easy_perform(curl);

    curl_easy_cleanup(curl);
    return code;
}

static enum MHD_Result hang_up(void *context UNUSED, struct MHD_Connection *connection UNUSED,
                               const char *path UNUSED, const char *method UNUSED,
                               const char *version UNUSED, const char *body UNUSED,
                               size_t *body_size UNUSED, void **state UNUSED)
{
    return MHD_NO;
}

#define MAKE_CERTIFICATE(name)                                                                     \
    "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /O=" name          \
    " -addext subjectAltName=IP:127.0.0.1 -out " name ".crt -keyout " name ".key"

static void a_ca_file_is_the_only_authority(void **state UNUSED)
{
    const struct sockaddr_in loopback = {AF_INET, 0, {htonl(INADDR_LOOPBACK)}, {0}};
    g_autofree char *folder = g_dir_make_tmp("tutti-XXXXXX", NULL);
    g_autofree char *removal = g_strconcat("rm -r ", folder, NULL);

    run_in(folder, MAKE_CERTIFICATE("server"));
    run_in(folder, MAKE_CERTIFICATE("other"));
    run_in(folder, "openssl rehash .");

    g_autofree char *certificate = read_in(folder, "server.crt");
    g_autofree char *key = read_in(folder, "server.key");
    struct MHD_Daemon *daemon =
        MHD_start_daemon(MHD_USE_TLS | MHD_USE_INTERNAL_POLLING_THREAD, 0, NULL, NULL, hang_up,
                         NULL, MHD_OPTION_SOCK_ADDR, &loopback, MHD_OPTION_HTTPS_MEM_CERT,
                         certificate, MHD_OPTION_HTTPS_MEM_KEY, key, MHD_OPTION_END);

    assert_non_null(daemon);
    assert_int_equal(handshake(daemon, folder, NULL), CURLE_OK);
    assert_int_equal(handshake(daemon, folder, "server.crt"), CURLE_OK);
    assert_int_equal(handshake(daemon, folder, "other.crt"), CURLE_PEER_FAILED_VERIFICATION);
    MHD_stop_daemon(daemon);
    run_in(NULL, removal);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(servers_are_split_and_need_a_scheme),
        cmocka_unit_test(a_token_is_one_line),
        cmocka_unit_test(a_ca_file_is_the_only_authority),
    };

    return cmocka_run_group_tests(tests, NULL, NULL);
}
