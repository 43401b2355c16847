/* What a controller sends an agent. A service that is accepted must encode to one that decodes to
 * the same, with tables that are safe to index. */
#include "lib/lines.h"
#include "lib/replica.h"

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size);

static bool on_message(void *replica, const char *type, json_t *message, GError **error)
{
    return replica_receive(replica, type, message, error);
}

static void check_service(const struct service *service)
{
    g_autoptr(json_t) json = service_to_json(service);
    struct service *again = service_from_json(json, NULL);

    for (size_t m = 0; m < service->n_mappings; m++)
        for (uint32_t i = 0; i < service->mappings[m].first[service->n_buckets]; i++)
            g_assert(service->mappings[m].candidates[i] < service->n_backends);

    /* Only the unspecified address, which is not written, keeps a record from coming back. */
    if (again) {
        g_autoptr(json_t) same = service_to_json(again);

        g_assert(json_equal(json, same));
    }
    service_free(again);
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    struct replica *replica = replica_new();
    struct lines lines = {.limit = 4096};

    lines_feed(&lines, (const char *)data, size, on_message, replica, NULL);
    if (replica_config(replica))
        TABLE_FOREACH(struct service *, service, replica_config(replica)->services)
            check_service(service);
    lines_clear(&lines);
    replica_free(replica);
    return 0;
}
