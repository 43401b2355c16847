/* Changes to the tables, and what a restart finds of them. */
#include <bpf/bpf.h>
#include <sched.h>
#include <sys/mount.h>
#include <unistd.h>

#include "lib/bpf_pins.h"
#include "smux/compile.h"
#include "tests/packet/smux/rig.h"

static void restart(void)
{
    directory_free(rig.directory);
    program_free(rig.program);
    rig.program = program_load(&rig.options, NULL);
    assert_non_null(rig.program);
    rig.directory = directory_new(rig.program);
}

static void a_restart_adopts_tables_counters_and_connections(void **state UNUSED)
{
    struct service *service = SERVE(1, WEB, PROTOCOL_TCP, 3);

    SERVE(2, WEB6, PROTOCOL_TCP, 1);
    service->settings.remember = true;
    sample_give_all(service, 0, 2);
    sample_add_local(service, (const char *[]){"10.1.0.0/16", NULL}, 1);
    sample_add_block(service, (struct port_block){1024, 1024, 0});
    rig_install();
    assert_int_equal(rig_backend(TCP(CLIENT, WEB)), 102);

    const size_t bytes = directory_table_bytes(rig.directory);

    restart();
    assert_int_equal(directory_table_bytes(rig.directory), bytes);
    assert_int_equal(directory_totals(rig.directory, 1).packets, 1);
    assert_int_equal(rig_backend(TCP(CLIENT6, WEB6)), 200);

    sample_give_all(service, 0, 0);
    g_hash_table_remove(rig.config.services, GUINT_TO_POINTER(2));
    rig_install();
    assert_int_equal(rig_backend(TCP(CLIENT, WEB)), 102);
    assert_int_equal(rig_backend(TCP("10.1.0.1:1", WEB)), 101);
    assert_int_equal(rig_backend(UDP(CLIENT, "198.18.0.1:2000")), 100);
    assert_int_equal(rig_backend(TCP(CLIENT6, WEB6)), 0);
    assert_int_equal(rig_drops(DROP_UNUSED_VIP), 1);
}

static void maps_of_another_size_are_refused_and_old_versions_retired(void **state UNUSED)
{
    g_autofree char *old = g_build_filename(rig.options.pin_dir, "v0", NULL);
    struct program_options larger = rig.options;
    g_autoptr(GError) error = NULL;

    larger.table_mib *= 2;
    assert_null(program_load(&larger, &error));
    assert_non_null(strstr(error->message, "heap was made with another size"));

    assert_int_equal(g_mkdir_with_parents(old, 0700), 0);
    pins_retire(rig.options.pin_dir, SMUX_MAPS_VERSION);
    assert_int_not_equal(access(old, F_OK), 0);
    restart();
    assert_true(rig.program->mux->configured);
}

static void a_port_passes_from_one_service_to_another(void **state UNUSED)
{
    SERVE(1, WEB, PROTOCOL_TCP, 1);
    g_hash_table_remove(rig.config.services, GUINT_TO_POINTER(1));
    SERVE(2, WEB, PROTOCOL_TCP, 1);
    assert_int_equal(rig_backend(TCP(CLIENT, WEB)), 200);
    assert_int_equal(directory_totals(rig.directory, 2).packets, 1);
    assert_int_equal(directory_services(rig.directory), 1);
}

static void services_that_find_no_slot_are_served_from_the_directory(void **state UNUSED)
{
    struct service_key key = {sample_addr("198.18.0.1"), be16(80), IPPROTO_TCP, false};
    const uint32_t home = slot_of(&key, 0);
    struct addr_text vips[SLOT_WAYS + 2];

    for (uint32_t found = 0, n = 0; found < G_N_ELEMENTS(vips); n++) {
        key.vip.bytes[15] = n;
        key.port = be16(1 + (n >> 8));
        if (slot_of(&key, 0) % (N_SLOTS / SLOT_WAYS) == home % (N_SLOTS / SLOT_WAYS)) {
            vips[found] = endpoint_text(&key.vip, be16(key.port));
            SERVE(1 + found, vips[found].s, PROTOCOL_TCP, 1);
            found++;
        }
    }
    for (size_t i = 0; i < G_N_ELEMENTS(vips); i++)
        assert_int_equal(rig_backend(TCP(CLIENT, vips[i].s)), 100 * (1 + i));
    for (size_t i = 0; i < G_N_ELEMENTS(vips); i++)
        assert_int_equal(directory_totals(rig.directory, 1 + i).packets, 1);
}

static void a_card_agrees_with_its_table_and_goes_when_outgrown(void **state UNUSED)
{
    static const struct {
        size_t backends;
        uint32_t buckets;
        bool has_card;
    } sizes[] = {
        {1, 1, true},
        {3, 32, true},
        {CARD_TARGETS + 1, CARD_BUCKETS, false},
        {CARD_TARGETS, CARD_BUCKETS, true},
        {5, 2 * CARD_BUCKETS, false},
    };

    for (size_t i = 0; i < G_N_ELEMENTS(sizes); i++) {
        const struct service *service =
            SERVE(1, WEB, PROTOCOL_TCP, sizes[i].backends, .buckets = sizes[i].buckets);
        const struct service_key key = compile_key(service);

        assert_int_equal(rig.program->cards[slot_of(&key, 0)].tag != 0, sizes[i].has_card);
        for (int port = 1; port <= 500; port++) {
            g_autofree char *client = g_strdup_printf("192.0.2.7:%d", port);

            assert_int_equal(rig_backend(TCP(client, WEB)), rig_owner(service, client)->id);
        }
    }
}

static void a_card_serves_only_its_own_key_and_goes_with_its_service(void **state UNUSED)
{
    const struct service_key key = compile_key(SERVE(1, WEB, PROTOCOL_TCP, 1));
    const struct card *card = &rig.program->cards[slot_of(&key, 0)];
    const uint8_t protocols[] = {IPPROTO_UDP, IPPROTO_SCTP};

    /* As if these had hashed to the same place. */
    for (size_t i = 0; i < G_N_ELEMENTS(protocols); i++) {
        const struct service_key other = {key.vip, key.port, protocols[i], false};
        struct card *place = &rig.program->cards[slot_of(&other, 0)];
        struct frame packet = UDP(CLIENT, WEB);

        packet.bytes[offsetof(struct iphdr, protocol)] = protocols[i];
        *place = *card;
        assert_int_equal(rig_backend(packet), 0);
        place->tag = 0;
    }
    restart();
    assert_int_equal(rig_backend(TCP(CLIENT, WEB)), 100);
    directory_remove(rig.directory, 1);
    assert_int_equal(rig_backend(TCP(CLIENT, WEB)), 0);
}

static void full_memory_is_named_and_harms_no_service(void **state UNUSED)
{
    struct service *service = SERVE(1, WEB, PROTOCOL_TCP, 10, .buckets = MAX_BUCKETS);
    g_autoptr(GError) error = NULL;

    for (int rack = 0; rack < 10; rack++) {
        g_autofree char *source = g_strdup_printf("10.%d.0.0/16", rack);

        sample_add_local(service, (const char *[]){source, NULL}, rack);
    }
    assert_false(directory_install(rig.directory, service, &error));
    assert_non_null(strstr(error->message, "--table-memory"));
    assert_int_equal(rig_backend(TCP(CLIENT, WEB)), rig_owner(service, CLIENT)->id);
}

static void *watch_flow(void *stop)
{
    const struct frame packet = TCP(CLIENT, WEB);
    uintptr_t wrong = 0;

    while (!g_atomic_int_get((int *)stop))
        wrong += rig_backend(packet) != 777777;
    return GSIZE_TO_POINTER(wrong);
}

/* The flow's backend stays, while its index, the table's size and the targets' width all change.
 * In the second half, one card follows another. */
static void a_packet_never_sees_half_of_a_change(void **state UNUSED)
{
    GThread *watcher = NULL;
    int stop = false;

    for (uint32_t i = 0; i < 6000; i++) {
        struct service *service = sample_service(
            i < 3000 ? (struct sample){1, WEB, PROTOCOL_TCP, 1 + i % 97, i % 3 == 0, 1 << i % 12}
                     : (struct sample){1, WEB, PROTOCOL_TCP, 1 + i % 7, false, 1 << i % 8});

        service->backends[service->n_backends - 1].id = 777777;
        service->mappings[0].owner[rig_hash(CLIENT) % service->n_buckets] = service->n_backends - 1;
        assert_true(directory_install(rig.directory, service, NULL));
        service_free(service);
        watcher = watcher ?: g_thread_new("watcher", watch_flow, &stop);
    }
    g_atomic_int_set(&stop, true);
    assert_null(g_thread_join(watcher));
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        RIG_TEST(a_restart_adopts_tables_counters_and_connections),
        RIG_TEST(maps_of_another_size_are_refused_and_old_versions_retired),
        RIG_TEST(a_port_passes_from_one_service_to_another),
        RIG_TEST(services_that_find_no_slot_are_served_from_the_directory),
        RIG_TEST(a_card_agrees_with_its_table_and_goes_when_outgrown),
        RIG_TEST(a_card_serves_only_its_own_key_and_goes_with_its_service),
        RIG_TEST(full_memory_is_named_and_harms_no_service),
        RIG_TEST(a_packet_never_sees_half_of_a_change),
    };

    /* The BPF file system is mounted where only this process sees it, and goes with it. */
    if (unshare(CLONE_NEWNS) < 0 || mount(NULL, "/", NULL, MS_REC | MS_PRIVATE, NULL) < 0)
        g_error("cannot make a mount namespace: %s", g_strerror(errno));

    g_autofree char *folder = g_dir_make_tmp("tutti-pins-XXXXXX", NULL);

    rig.options.pin_dir = folder;

    const int failed = cmocka_run_group_tests(tests, rig_open, rig_close);

    umount(folder);
    rmdir(folder);
    return failed;
}
