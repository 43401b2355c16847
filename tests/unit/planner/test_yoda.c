#include "controller/planner/yoda.h"
#include "tests/unit/planner/inputs.h"

#define INSTANCES 5
#define SERVICES 4

/* Tries every assignment from `service` on. Returns the fewest instances of a valid one. */
static uint32_t fewest(const struct yoda_input *input, struct yoda_plan *plan, uint32_t service,
                       uint32_t in_use, uint32_t best)
{
    if ((uint32_t)__builtin_popcount(in_use) >= best)
        return best;
    if (service == input->n_services)
        return yoda_check(input, plan, NULL) ? (uint32_t)__builtin_popcount(in_use) : best;
    for (uint32_t set = 0; set < 1 << INSTANCES; set++) {
        if ((uint32_t)__builtin_popcount(set) != input->services[service].replicas)
            continue;
        for (uint32_t i = 0; i < INSTANCES; i++)
            plan->serves[service * INSTANCES + i] = set >> i & 1;
        best = fewest(input, plan, service + 1, in_use | set, best);
    }
    return best;
}

static struct yoda_service random_service(GRand *random)
{
    struct yoda_service service = {.before = ARRAY_OF(uint32_t)};

    service.replicas = g_rand_int_range(random, 1, 3);
    service.failures = g_rand_int_range(random, 0, service.replicas);
    service.mbps = g_rand_double_range(random, 10, 80);
    service.rules = g_rand_int_range(random, 5, 60);
    service.connections = g_rand_int_range(random, 0, 100);
    for (uint32_t i = 0; i < INSTANCES; i++)
        if (g_rand_double(random) < 0.3)
            g_array_append_val(service.before, i);
    return service;
}

static void small_tiers_get_the_optimum(UNUSED void **state)
{
    uint32_t solvable = 0;

    for (uint32_t seed = 0; seed < seeds(20); seed++) {
        g_autoptr(GRand) random = g_rand_new_with_seed(seed);
        struct yoda_service services[SERVICES];
        const struct yoda_input input = {services, SERVICES, INSTANCES, 100, 100, seed % 4 * 50};
        g_autofree struct yoda_plan *scratch = g_malloc0(yoda_plan_size(SERVICES, INSTANCES));
        g_autofree struct yoda_plan *plan = NULL;
        uint32_t best;

        for (int s = 0; s < SERVICES; s++)
            services[s] = random_service(random);
        scratch->n_instances = INSTANCES;
        best = fewest(&input, scratch, 0, 0, INSTANCES + 1);
        plan = yoda_assign(&input, NULL, NULL);
        assert_true(yoda_check(&input, plan, NULL));
        assert_int_equal(plan->overloaded ? INSTANCES + 1 : plan->used, best);
        assert_true(plan->overloaded || plan->bound <= best);
        solvable += !plan->overloaded;
        for (int s = 0; s < SERVICES; s++)
            g_array_unref(services[s].before);
    }
    assert_true(solvable > seeds(20) / 4);
}

/* Three services with one replica each, on an instance each. */
static uint32_t instances_after(double mbps, double max_migrated)
{
    struct yoda_service services[3];
    const struct yoda_input input = {services, 3, 3, 100, 100, max_migrated};
    g_autofree struct yoda_plan *plan = NULL;

    for (uint32_t s = 0; s < 3; s++) {
        services[s] = (struct yoda_service){mbps, 1, 1, 0, 10, ARRAY_OF(uint32_t)};
        g_array_append_val(services[s].before, s);
    }
    plan = yoda_assign(&input, NULL, NULL);
    assert_false(plan->overloaded);
    for (uint32_t s = 0; s < 3; s++)
        g_array_unref(services[s].before);
    return plan->used;
}

static void consolidation_stops_at_the_limit_on_migrated_connections(UNUSED void **state)
{
    assert_int_equal(instances_after(30, 20), 1);
    assert_int_equal(instances_after(30, 19), 2);
    assert_int_equal(instances_after(30, 9), 3);
    assert_int_equal(instances_after(40, 20), 2);
}

static void the_checker_counts_old_and_new_load_together(UNUSED void **state)
{
    g_autoptr(GArray) first = ARRAY_OF(uint32_t);
    g_autoptr(GArray) second = ARRAY_OF(uint32_t);
    struct yoda_service services[] = {{60, 1, 1, 0, 0, first}, {60, 1, 1, 0, 0, second}};
    const struct yoda_input input = {services, 2, 2, 100, 100, 0};
    g_autofree struct yoda_plan *swapped = g_malloc0(yoda_plan_size(2, 2));
    g_autoptr(GError) error = NULL;

    ARRAY_ADD(uint32_t, first, 0);
    ARRAY_ADD(uint32_t, second, 1);
    swapped->n_instances = 2;
    swapped->serves[1] = swapped->serves[2] = true;
    assert_false(yoda_check(&input, swapped, &error));
    assert_says(error, "120 Mbps during the change");
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(small_tiers_get_the_optimum),
        cmocka_unit_test(consolidation_stops_at_the_limit_on_migrated_connections),
        cmocka_unit_test(the_checker_counts_old_and_new_load_together),
    };

    return cmocka_run_group_tests(tests, NULL, NULL);
}
