/* The time to parse a request and choose its server, with 10 rules and with 10,000. */
#include <stdio.h>
#include <time.h>

#include "l7/rules.h"

#define REQUESTS 1000
#define PASSES 50
#define ROUNDS 15
#define SHAPES 5

struct setup {
    struct rules *rules;
    char *requests[REQUESTS];
    json_t *samples;
};

static struct backend servers[] = {
    {.id = 1, .weight = 1, .healthy = true, .group = "even"},
    {.id = 2, .weight = 1, .healthy = true, .group = "odd"},
};

static json_t *match_for(unsigned n)
{
    switch (n % SHAPES) {
    case 0:
        return json_pack("{so}", "host", json_sprintf("shop%05u.example", n));
    case 1:
        return json_pack("{so}", "path", json_sprintf("/app%05u/*", n));
    case 2:
        return json_pack("{so}", "path", json_sprintf("*.x%05u", n));
    case 3:
        return json_pack("{s{so}}", "header", "X-Tenant", json_sprintf("t%05u", n));
    default:
        return json_pack("{so}", "cookie", json_sprintf("session%05u", n));
    }
}

/* A browser's request that matches rule `n` and no other. */
static char *request_for(unsigned n)
{
    unsigned part[SHAPES] = {99999, 99999, 99999, 99999, 99999};

    part[n % SHAPES] = n;
    return g_strdup_printf(
        "GET /app%05u/images/logo.x%05u HTTP/1.1\r\nHost: shop%05u.example\r\n"
        "User-Agent: Mozilla/5.0 (X11; Linux x86_64; rv:128.0) Gecko/20100101 Firefox/128.0\r\n"
        "Accept: image/avif,image/webp,image/png,image/*;q=0.8,*/*;q=0.5\r\n"
        "Accept-Language: en-US,en;q=0.5\r\nAccept-Encoding: gzip, deflate\r\n"
        "Connection: keep-alive\r\nX-Tenant: t%05u\r\nCookie: theme=dark; session%05u=8f14e45f\r\n"
        "\r\n",
        part[1], part[2], part[0], part[3], part[4]);
}

static void set_up(struct setup *setup, unsigned n_rules)
{
    g_autoptr(json_t) json = json_array();
    g_autoptr(GRand) dice = g_rand_new_with_seed(1);

    for (unsigned n = 0; n < n_rules; n++)
        json_array_append_new(
            json, json_pack("{sos{si}}", "match", match_for(n), "split", servers[n % 2].group, 1));
    setup->rules = rules_compile(json, NULL);
    rules_set_servers(setup->rules, servers, G_N_ELEMENTS(servers));
    for (unsigned i = 0; i < REQUESTS; i++)
        setup->requests[i] = request_for(g_rand_int_range(dice, 0, n_rules / 2) * 2 + i % 2);
    setup->samples = json_array();
}

static double cpu_ns(void)
{
    struct timespec time;

    clock_gettime(CLOCK_THREAD_CPUTIME_ID, &time);
    return time.tv_sec * 1e9 + time.tv_nsec;
}

static void measure(struct setup *setup)
{
    double start = cpu_ns();

    for (unsigned i = 0; i < PASSES * REQUESTS; i++) {
        const char *text = setup->requests[i % REQUESTS];
        struct http_request request;

        http_parse_request(text, strlen(text), &request);
        g_assert(rules_pick(setup->rules, &(struct rules_query){&request, .dice = i}) ==
                 &servers[i % 2]);
    }
    json_array_append_new(setup->samples, json_real((cpu_ns() - start) / (PASSES * REQUESTS)));
}

int main(void)
{
    static struct setup few, many;

    set_up(&few, 10);
    set_up(&many, 10000);
    for (int round = 0; round < ROUNDS; round++) {
        measure(&few);
        measure(&many);
    }

    g_autoptr(json_t) figure = json_pack(
        "{sssssosssosf}", "name", "Parsing a request and choosing its server among 10,000 rules",
        "unit", "ns", "samples", many.samples, "peer", "10 rules", "peer_samples", few.samples,
        "at_most", 1.1);
    json_dumpf(figure, stdout, JSON_REAL_PRECISION(4));
    puts("");
    return 0;
}
