/* The real controller on SQLite, with 2,000 simulated agents, at a tenth of a large site's services
 * and at all of them. */
#include <curl/curl.h>
#include <err.h>
#include <glib/gstdio.h>
#include <signal.h>
#include <sys/prctl.h>
#include <sys/resource.h>
#include <sys/wait.h>

#include "tests/bench/controller/fleet.h"

#define AGENTS 2000
#define SERVICES_A_CALL 500
#define LATENCY_SAMPLES 500
#define WRITERS 8
#define RATE_ROUNDS 5
#define RESTARTS 3
#define PATIENCE_MS 60000

struct bench {
    char *socket, *store;
    unsigned n_services;
    GPid controller;
    struct fleet *fleet;
    int64_t write_until;
};

struct figures {
    json_t *latency, *rate, *restart, *memory;
};

static size_t discard(char *data UNUSED, size_t size, size_t count, void *context UNUSED)
{
    return size * count;
}

static void call(const struct bench *bench, CURL *curl, const char *method, const char *target,
                 const char *body)
{
    g_autofree char *url = g_strconcat("http://tutti", target, NULL);
    struct curl_slist *headers = curl_slist_append(NULL, "Content-Type: application/json");
    long status = 0;

    curl_easy_setopt(curl, CURLOPT_UNIX_SOCKET_PATH, bench->socket);
    curl_easy_setopt(curl, CURLOPT_URL, url);
    curl_easy_setopt(curl, CURLOPT_HTTPHEADER, headers);
    curl_easy_setopt(curl, CURLOPT_CUSTOMREQUEST, method);
    curl_easy_setopt(curl, CURLOPT_POSTFIELDS, body);
    curl_easy_setopt(curl, CURLOPT_WRITEFUNCTION, discard);
    curl_easy_setopt(curl, CURLOPT_TIMEOUT_MS, (long)PATIENCE_MS);
    if (!curl_easy_perform(curl))
        curl_easy_getinfo(curl, CURLINFO_RESPONSE_CODE, &status);
    curl_slist_free_all(headers);
    if (status != 200)
        errx(1, "%s %s: status %ld", method, target, status);
}

static void die_with_parent(void *context UNUSED)
{
    prctl(PR_SET_PDEATHSIG, SIGKILL);
}

/* Returns once it serves and every agent has had its snapshot. */
static void start_controller(struct bench *bench)
{
    char *argv[] = {"build/bin/tutti-controller",
                    "--listen=none",
                    "--socket",
                    bench->socket,
                    "--store",
                    bench->store,
                    NULL};
    int64_t deadline = now_ms() + PATIENCE_MS;

    if (!g_spawn_async(NULL, argv, NULL, G_SPAWN_DO_NOT_REAP_CHILD | G_SPAWN_STDERR_TO_DEV_NULL,
                       die_with_parent, NULL, &bench->controller, NULL))
        errx(1, "cannot start %s", argv[0]);
    while (fleet_in_step(bench->fleet) < AGENTS) {
        if (now_ms() > deadline)
            errx(1, "only %u agents are in step", fleet_in_step(bench->fleet));
        g_usleep(5000);
    }
}

/* Returns its peak resident memory in MB. */
static double kill_controller(struct bench *bench)
{
    struct rusage usage;

    kill(bench->controller, SIGKILL);
    wait4(bench->controller, NULL, 0, &usage);
    while (fleet_in_step(bench->fleet))
        g_usleep(1000);
    return usage.ru_maxrss / 1024.0;
}

static struct addr backend_address(unsigned service, unsigned backend)
{
    return fleet_address(FLEET_SMUXES + (service * 7 + backend * 281) % (AGENTS - FLEET_SMUXES));
}

/* Two in three have seven backends and the third six: 200,000 for 30,000 services. */
static json_t *service_document(unsigned service)
{
    struct addr vip = addr_from_v4(g_htonl(0xc6120001 + service));
    g_autofree char *name = g_strdup_printf("s%u", service);
    json_t *backends = json_array();

    for (unsigned i = 0; i < (service % 3 ? 7 : 6); i++) {
        struct addr address = backend_address(service, i);

        json_array_append_new(backends, json_pack("{ss si}", "address", addr_text(&address).s,
                                                  "port", 1024 + service));
    }
    return json_pack("{ss ss si s{ss} so}", "name", name, "vip", addr_text(&vip).s, "port", 80,
                     "health", "type", "none", "backends", backends);
}

static void populate(const struct bench *bench, CURL *curl)
{
    call(bench, curl, "POST", "/v1/apply?wait=60",
         "{\"site\": {\"fabric\": [\"10.0.0.0/8\"]}, \"tenants\": [{\"name\": \"default\", "
         "\"pools\": [\"198.18.0.0/16\"], \"backend_prefixes\": [\"10.0.0.0/8\"], "
         "\"quota\": {\"services\": 30000, \"vips\": 30000, \"backends\": 200000}}]}");
    for (unsigned first = 0; first < bench->n_services; first += SERVICES_A_CALL) {
        json_t *services = json_array();
        g_autoptr(json_t) document = json_pack("{so}", "services", services);

        for (unsigned i = 0; i < SERVICES_A_CALL; i++)
            json_array_append_new(services, service_document(first + i));

        g_autofree char *body = json_dumps(document, JSON_COMPACT);

        call(bench, curl, "POST", "/v1/apply?wait=60", body);
    }
}

static void reweigh(const struct bench *bench, CURL *curl, const char *query)
{
    unsigned service = g_random_int_range(0, bench->n_services);
    struct addr address = backend_address(service, g_random_int_range(0, 6));
    g_autofree char *target =
        g_strdup_printf("/v1/tenants/default/services/s%u/backends/%s%s", service,
                        endpoint_text(&address, 1024 + service).s, query);
    g_autofree char *body = g_strdup_printf("{\"weight\": %d}", g_random_int_range(2, 10));

    call(bench, curl, "PATCH", target, body);
}

static void *write_until_told(void *pointer)
{
    const struct bench *bench = pointer;
    CURL *curl = curl_easy_init();
    unsigned writes = 0;

    for (; now_ms() < bench->write_until; writes++)
        reweigh(bench, curl, "?wait=60");
    curl_easy_cleanup(curl);
    return GUINT_TO_POINTER(writes);
}

static double measure_rate(struct bench *bench)
{
    GThread *writers[WRITERS];
    int64_t began = now_ms();
    unsigned writes = 0;

    bench->write_until = began + 1000;
    for (size_t i = 0; i < WRITERS; i++)
        writers[i] = g_thread_new("writer", write_until_told, bench);
    for (size_t i = 0; i < WRITERS; i++)
        writes += GPOINTER_TO_UINT(g_thread_join(writers[i]));
    return writes * 1000.0 / (now_ms() - began);
}

static void remove_directory(const char *path)
{
    g_autoptr(GDir) directory = g_dir_open(path, 0, NULL);

    for (const char *name; (name = g_dir_read_name(directory));) {
        g_autofree char *file = g_build_filename(path, name, NULL);

        g_unlink(file);
    }
    g_rmdir(path);
}

static struct figures measure(unsigned n_services)
{
    char directory[] = "build/controller-bench-XXXXXX"; /* On a disk, as /tmp may not be. */
    g_autofree char *socket = g_build_filename(g_mkdtemp(directory), "api.sock", NULL);
    g_autofree char *store = g_build_filename(directory, "tutti.db", NULL);
    struct bench bench = {socket, store, n_services, .fleet = fleet_start(socket, AGENTS)};
    struct figures figures = {json_array(), json_array(), json_array(), json_array()};
    CURL *curl = curl_easy_init();

    start_controller(&bench);
    populate(&bench, curl);
    for (int i = 0; i < LATENCY_SAMPLES; i++) {
        int64_t began = g_get_monotonic_time();

        reweigh(&bench, curl, "?wait=60");
        json_array_append_new(figures.latency, json_real((g_get_monotonic_time() - began) / 1e3));
    }
    for (int i = 0; i < RATE_ROUNDS; i++)
        json_array_append_new(figures.rate, json_real(measure_rate(&bench)));
    for (int i = 0; i < RESTARTS; i++) {
        json_array_append_new(figures.memory, json_real(kill_controller(&bench)));

        int64_t began = now_ms();

        start_controller(&bench);
        json_array_append_new(figures.restart, json_real((now_ms() - began) / 1e3));
    }
    kill_controller(&bench);
    fleet_stop(bench.fleet);
    curl_easy_cleanup(curl);
    remove_directory(directory);
    return figures;
}

static void print(const char *what, unsigned n_services, json_t *samples, const char *unit,
                  const char *statistic, const char *bound, double target, const char *note)
{
    g_autofree char *name =
        g_strdup_printf("Controller, %u,000 services: %s", n_services / 1000, what);
    g_autoptr(json_t) row =
        json_pack("{ss so ss ss* sf ss}", "name", name, "samples", samples, "unit", unit,
                  "statistic", statistic, bound, target, "note", note);

    json_dumpf(row, stdout, JSON_REAL_PRECISION(4));
    putchar('\n');
    fflush(stdout);
}

int main(void)
{
    struct rlimit files;

    getrlimit(RLIMIT_NOFILE, &files);
    files.rlim_cur = files.rlim_max;
    setrlimit(RLIMIT_NOFILE, &files);
    curl_global_init(CURL_GLOBAL_DEFAULT);
    for (unsigned n = 3000; n <= 30000; n *= 10) {
        struct figures figures = measure(n);

        print("a backend change reaches every agent that needs it", n, figures.latency, "ms", "p99",
              "at_most", 100,
              "From the request to the last acknowledgement of the new owners. The 2,000 agents "
              "share the machine, and install nothing.");
        print("durable changes", n, figures.rate, "a second", NULL, "at_least", 1000,
              "Eight clients, each waiting until its change is on disk and acknowledged.");
        print("restart", n, figures.restart, "s", NULL, "at_most", 5,
              "From the start after kill -9 until every agent has its snapshot.");
        print("peak memory", n, figures.memory, "MB", "max", "at_most", 1000, "Resident.");
    }
    return 0;
}
