/* Yoda's assignment at the thesis's size: 100 VIPs and 50,000 rules, 2,000 rules an instance, four
 * times the replicas that the traffic needs, and at most a tenth of the connections moved. The
 * traffic is synthetic, and drifts between rounds. */
#include <math.h>

#include "controller/planner/yoda.h"

#define SERVICES 100
#define RULES 50000
#define INSTANCES 400
#define INSTANCE_MBPS 1000
#define ROUNDS 6

static void draw_rules(struct yoda_service *services, GRand *random)
{
    for (uint32_t dealt = 0; dealt < RULES;) {
        struct yoda_service *service = &services[(int)(SERVICES * pow(g_rand_double(random), 1.5))];

        if (service->rules < 1500) {
            service->rules += 10;
            dealt += 10;
        }
    }
}

static void set_traffic(struct yoda_input *input, GRand *random)
{
    input->max_migrated = 0;
    for (struct yoda_service *service = input->services; service < input->services + SERVICES;
         service++) {
        if (service->mbps == 0)
            service->mbps = 40 * pow(100, pow(g_rand_double(random), 2));
        service->mbps *= g_rand_double_range(random, 0.9, 1.1);
        service->replicas = fmax(2, ceil(4 * service->mbps / INSTANCE_MBPS));
        service->failures = MAX(1, service->replicas / 4);
        service->connections = 10 * service->mbps;
        input->max_migrated += 0.1 * service->connections;
    }
}

static void remember(struct yoda_service *services, const struct yoda_plan *plan)
{
    for (uint32_t s = 0; s < SERVICES; s++) {
        g_clear_pointer(&services[s].before, g_array_unref);
        services[s].before = ARRAY_OF(uint32_t);
        for (uint32_t i = 0; i < INSTANCES; i++)
            if (yoda_serves(plan, s, i))
                g_array_append_val(services[s].before, i);
    }
}

static void print_row(json_t *row)
{
    json_dumpf(row, stdout, JSON_REAL_PRECISION(4));
    puts("");
    json_decref(row);
}

int main(void)
{
    static struct yoda_service services[SERVICES];
    struct yoda_input input = {services, SERVICES, INSTANCES, INSTANCE_MBPS, 2000, 0};
    g_autoptr(GRand) random = g_rand_new_with_seed(1);
    json_t *seconds = json_array(), *gaps = json_array(), *used = json_array();

    draw_rules(services, random);
    for (int round = 0; round < ROUNDS; round++) {
        g_autofree struct yoda_plan *plan = NULL;
        int64_t start = now_ms();

        set_traffic(&input, random);
        plan = yoda_assign(&input, NULL, NULL);
        g_assert(!plan->overloaded && yoda_check(&input, plan, NULL));
        json_array_append_new(seconds, json_real((now_ms() - start) / 1000.0));
        json_array_append_new(gaps, json_real(100.0 * (plan->used - plan->bound) / plan->used));
        json_array_append_new(used, json_integer(plan->used));
        remember(services, plan);
    }
    print_row(json_pack("{ss so ss sf ss}", "name", "L7 assignment for 100 VIPs and 50,000 rules",
                        "samples", seconds, "unit", "s", "at_most", 4.0, "statistic", "max"));
    print_row(json_pack("{ss so ss}", "name", "L7 instances that it uses", "samples", used, "unit",
                        "instances"));
    print_row(json_pack("{ss so ss ss}", "name", "Its gap to the bound", "samples", gaps, "unit",
                        "%", "note", "Yoda: a median of 3.9 s with CPLEX, at a gap of 10%."));
    return 0;
}
