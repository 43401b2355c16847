#include <math.h>

#include "controller/planner/yoda.h"

struct totals {
    double failover, rules, before, transient, migrated;
};

static bool exceeds(double amount, double limit)
{
    return amount > limit * (1 + 1e-6) + 1e-6;
}

static struct totals add_up(const struct yoda_input *input, const struct yoda_plan *plan,
                            uint32_t instance)
{
    struct totals totals = {0};

    for (uint32_t s = 0; s < input->n_services; s++) {
        const struct yoda_service *service = &input->services[s];
        bool serves = yoda_serves(plan, s, instance);
        double before = 0;

        for (uint32_t i = 0; service->before && i < service->before->len; i++) {
            if (g_array_index(service->before, uint32_t, i) != instance)
                continue;
            before = service->mbps / service->before->len;
            totals.migrated += serves ? 0 : service->connections / service->before->len;
        }
        totals.before += before;
        totals.transient += fmax(before, serves ? service->mbps / service->replicas : 0);
        totals.failover += serves ? service->mbps / (service->replicas - service->failures) : 0;
        totals.rules += serves ? service->rules : 0;
    }
    return totals;
}

bool yoda_check(const struct yoda_input *input, const struct yoda_plan *plan, GError **error)
{
    double migrated = 0;

    for (uint32_t s = 0; s < input->n_services; s++) {
        uint32_t replicas = 0;

        for (uint32_t i = 0; i < input->n_instances; i++)
            replicas += yoda_serves(plan, s, i);
        if (replicas != input->services[s].replicas)
            return fail(error, ERROR_FAILED, "L7 service %u has %u instances, not %u", s, replicas,
                        input->services[s].replicas);
    }
    for (uint32_t i = 0; !plan->overloaded && i < input->n_instances; i++) {
        struct totals totals = add_up(input, plan, i);

        if (exceeds(totals.failover, input->instance_mbps))
            return fail(error, ERROR_FAILED, "L7 instance %u would get %g Mbps after failures", i,
                        totals.failover);
        if (totals.rules > input->instance_rules)
            return fail(error, ERROR_FAILED, "L7 instance %u would have %g rules", i, totals.rules);
        /* An instance that is overloaded already may only not get worse. */
        if (exceeds(totals.transient, fmax(input->instance_mbps, totals.before)))
            return fail(error, ERROR_FAILED, "L7 instance %u would get %g Mbps during the change",
                        i, totals.transient);
        migrated += totals.migrated;
    }
    if (exceeds(migrated, input->max_migrated))
        return fail(error, ERROR_FAILED, "%g connections would migrate, and the limit is %g",
                    migrated, input->max_migrated);
    return true;
}
