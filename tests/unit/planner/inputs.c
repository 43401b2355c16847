#include "tests/unit/planner/inputs.h"

#include "lib/document.h"

struct plan_input *try_input(const char *yaml, GError **error)
{
    g_autoptr(Document) document = document_parse("test", yaml, strlen(yaml), error);
    struct plan_input *input =
        document ? plan_input_from_json(document_root(document), error) : NULL;

    if (document && !input)
        document_explain(document, error);
    return input;
}

static void assert_no_error(const GError *error)
{
    assert_string_equal(error ? error->message : "", "");
}

struct plan_input *input_of(const char *yaml)
{
    g_autoptr(GError) error = NULL;
    struct plan_input *input = try_input(yaml, &error);

    assert_no_error(error);
    return input;
}

static struct fabric *random_tree(GRand *random)
{
    struct fat_tree shape = {.pods = 2, .cores = 2, .entries = {0, UNLIMITED, UNLIMITED}};

    shape.tors_per_pod = g_rand_int_range(random, 1, 4);
    shape.aggs_per_pod = g_rand_int_range(random, 1, 3);
    shape.tor_agg_gbps = g_rand_int_range(random, 2, 8);
    shape.agg_core_gbps = g_rand_int_range(random, 3, 12);
    shape.entries[TABLE_TUNNEL] = g_rand_int_range(random, 3, 12);
    return fabric_fat_tree(&shape);
}

/* Each leaf has at least one spine, which may still leave the fabric in pieces. */
static struct fabric *random_leaf_spine(GRand *random)
{
    struct fabric_builder *builder = fabric_builder_new();
    uint32_t spines = g_rand_int_range(random, 1, 4), leaves = g_rand_int_range(random, 2, 7);

    for (uint32_t s = 0; s < spines + leaves; s++) {
        g_autofree char *name = g_strdup_printf("switch-%u", s);
        struct fabric_switch added = {
            name, s < spines ? TIER_CORE : TIER_TOR, -1, 0, {0, UNLIMITED, UNLIMITED}};
        uint32_t sure = g_rand_int_range(random, 0, spines);

        if (g_rand_double(random) < 0.8)
            added.entries[TABLE_TUNNEL] = g_rand_int_range(random, 3, 14);
        fabric_add_switch(builder, &added);
        for (uint32_t spine = 0; s >= spines && spine < spines; spine++)
            if (spine == sure || g_rand_double(random) < 0.7)
                fabric_add_cable(builder, s, spine, g_rand_int_range(random, 2, 10));
    }
    return fabric_build(builder);
}

static void add_random_service(struct plan_input *input, GRand *random)
{
    g_autofree char *name = g_strdup_printf("s%u", input->services->len);
    struct plan_service *service = plan_input_add_service(input, name, plan_input_add_vip(input));
    const GArray *racks = input->fabric->racks;
    uint32_t backends = g_rand_int_range(random, 1, 9);
    double gbps;

    for (uint32_t b = 0; b < backends; b++) {
        uint32_t rack = g_array_index(racks, uint32_t, g_rand_int_range(random, 0, racks->len));

        ARRAY_ADD(struct rack_share, service->backends, rack, 1, 0);
        input->fabric->switches[rack].servers++;
    }
    shares_tidy(service->backends);
    gbps = service->internet_gbps = g_rand_boolean(random) ? g_rand_double(random) : 0;
    ARRAY_FOREACH(uint32_t, rack, racks) {
        double sent = g_rand_boolean(random) ? 2 * pow(g_rand_double(random), 2) : 0;

        ARRAY_ADD(struct endpoint, service->sources, *rack, sent);
        gbps += sent;
    }
    service->backend_gbps = (gbps + 0.01) / backends * g_rand_double_range(random, 1, 3);
    service->failure_domains = g_rand_int_range(random, 1, service->backends->len + 1);
}

struct plan_input *random_input(uint32_t seed, uint32_t most_services)
{
    g_autoptr(GRand) random = g_rand_new_with_seed(seed);
    struct plan_input *input =
        plan_input_new(seed % 2 ? random_tree(random) : random_leaf_spine(random));
    uint32_t services = g_rand_int_range(random, 2, most_services + 1);

    for (uint32_t s = 0; s < services; s++)
        add_random_service(input, random);
    ARRAY_FOREACH(uint32_t, rack, input->fabric->racks)
        input->fabric->switches[*rack].servers += g_rand_int_range(random, 0, 3);
    input->host_routes = g_rand_int_range(random, services / 2, 2 * services);
    plan_input_finish(input);
    return input;
}

uint32_t seeds(uint32_t usual)
{
    const char *wanted = g_getenv("TUTTI_SEEDS");

    return wanted ? g_ascii_strtoull(wanted, NULL, 10) : usual;
}

struct solution *solve(const struct plan_input *input, enum plan_mode mode, double max_moves)
{
    struct solution *solution = g_new0(struct solution, 1);
    g_autoptr(GError) error = NULL;

    solution->options = (struct plan_options){.mode = mode, .max_moves = max_moves};
    solution->plan = plan_search(input, &solution->options, NULL, &error);
    if (solution->plan)
        solution->figures = plan_check(input, &solution->options, solution->plan, &error);
    assert_no_error(error);
    return solution;
}

const char *holder_of(const struct plan_input *input, const struct solution *solution,
                      uint32_t service)
{
    uint32_t holder = solution->plan->holders[input_service(input, service)->vip];

    return holder == ON_SMUX ? "smux" : input->fabric->switches[holder].name;
}

struct rack_share share_in(const struct plan_input *input, const struct solution *solution,
                           uint32_t service, const char *rack)
{
    return shares_find(solution->plan->backends[service], fabric_find(input->fabric, rack));
}

void assert_says(const GError *error, const char *words)
{
    assert_non_null(error);
    if (!strstr(error->message, words))
        assert_string_equal(error->message, words);
}
