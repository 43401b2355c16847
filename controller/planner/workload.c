#include "controller/planner/workload.h"

#define HEAVY_VIPS 0.1
#define HEAVY_TRAFFIC 0.9
#define INTERNET_TRAFFIC 0.3
#define CALLED_VIPS 0.311
#define CALLED_TRAFFIC 0.276
#define SOURCE_RACKS 0.445 /* The most that send to one VIP. */
#define SOURCE_SKEW 1.25   /* Makes the 99th percentile 18 times the median. */
#define TIERS 4

/* The thesis gives no figures for these. */
#define INTERNET_VIPS 0.4
#define LARGEST_VIP 0.008  /* Of the traffic, at the thesis's size. */
#define BESIDE_SOURCES 0.4 /* Of a VIP's backends: in a rack that sends to it. */
#define BACKEND_LOAD 0.25  /* On the day's mean. */
#define RACK_OCCUPANCY 0.9
#define DAILY_SWING 0.2
#define SOURCE_SWING 0.25

struct profile {
    double gbps;
    uint32_t backends;
    int tier; /* 0 if no service calls it. */
    bool faces_internet;
};

struct generator {
    struct workload *workload;
    struct plan_input *input;
    uint32_t *occupied; /* By switch: backends so far. */
    struct profile *profiles;
    GArray *tiers[TIERS];                /* Of uint32_t: services, heaviest first. */
    double called_share, internet_share; /* Of a VIP that has such traffic. */
    GRand *random;
};

struct workload workload_of_thesis(void)
{
    return (struct workload){.fabric = {.pods = 40,
                                        .tors_per_pod = 40,
                                        .aggs_per_pod = 4,
                                        .cores = 40,
                                        .servers_per_tor = 312,
                                        .tor_agg_gbps = 10,
                                        .agg_core_gbps = 40,
                                        .entries = {512, UNLIMITED, UNLIMITED}},
                             .services = 30000,
                             .gbps = 10000,
                             .seed = 1};
}

struct workload workload_scaled(uint32_t services)
{
    struct workload workload = workload_of_thesis();
    double scale = fmin(1, (double)services / workload.services);
    uint32_t side = fmax(2, round(40 * sqrt(scale)));

    workload.fabric.pods = workload.fabric.tors_per_pod = side;
    workload.fabric.cores = (side + 3) / 4 * 4;
    workload.gbps *= scale;
    workload.services = services;
    return workload;
}

static double gaussian(GRand *random)
{
    double radius = sqrt(-2 * log(1 - g_rand_double(random)));

    return radius * cos(2 * G_PI * g_rand_double(random));
}

static int compare_descending(const void *a, const void *b)
{
    return COMPARE(*(const double *)b, *(const double *)a);
}

/* Log-normal sizes with the largest held down. Returns the heavy VIPs' share. */
static double shape_sizes(struct generator *generator, const double *draws, double sigma)
{
    uint32_t n = generator->workload->services;
    double total = 0, heavy = 0, ceiling;

    for (uint32_t i = 0; i < n; i++)
        total += exp(sigma * draws[i]);
    ceiling = total * LARGEST_VIP * sqrt(fmax(1, 30000.0 / n));
    total = 0;
    for (uint32_t i = 0; i < n; i++) {
        generator->profiles[i].gbps = 1 / (exp(-sigma * draws[i]) + 1 / ceiling);
        total += generator->profiles[i].gbps;
        heavy += i < n * HEAVY_VIPS ? generator->profiles[i].gbps : 0;
    }
    for (uint32_t i = 0; i < n; i++)
        generator->profiles[i].gbps *= generator->workload->gbps / total;
    return heavy / total;
}

static void draw_sizes(struct generator *generator)
{
    uint32_t n = generator->workload->services;
    g_autofree double *draws = g_new(double, n);
    double low = 1, high = 4;

    for (uint32_t i = 0; i < n; i++)
        draws[i] = gaussian(generator->random);
    qsort(draws, n, sizeof *draws, compare_descending);
    while (high - low > 0.002) {
        double sigma = (low + high) / 2;

        *(shape_sizes(generator, draws, sigma) < HEAVY_TRAFFIC ? &low : &high) = sigma;
    }
}

static void draw_roles(struct generator *generator)
{
    double called = 0, facing = 0, total = generator->workload->gbps;

    for (uint32_t i = 0; i < generator->workload->services; i++) {
        struct profile *profile = &generator->profiles[i];
        double role = g_rand_double(generator->random);

        if (i > 0 && role < CALLED_VIPS) {
            profile->tier = g_rand_int_range(generator->random, 1, TIERS);
            while (!generator->tiers[profile->tier - 1]->len)
                profile->tier--;
            called += profile->gbps;
        } else if (role < CALLED_VIPS + INTERNET_VIPS) {
            profile->faces_internet = true;
            facing += profile->gbps;
        }
        g_array_append_val(generator->tiers[profile->tier], i);
    }
    generator->called_share = called > 0 ? fmin(1, CALLED_TRAFFIC * total / called) : 0;
    generator->internet_share = facing > 0 ? fmin(1, INTERNET_TRAFFIC * total / facing) : 0;
}

/* A factor around 1 that goes through `cycles` periods a day, from a random phase. */
static double wave(struct generator *generator, double swing, int cycles)
{
    double phase = g_rand_double(generator->random);

    return 1 + swing * sin(2 * G_PI * (cycles * generator->workload->hour / 24 + phase));
}

static uint32_t any_rack(struct generator *generator)
{
    const GArray *racks = generator->input->fabric->racks;

    return g_array_index(racks, uint32_t, g_rand_int_range(generator->random, 0, racks->len));
}

/* Leaves the sources at the day's mean in `mean`. */
static void draw_sources(struct generator *generator, struct plan_service *service, double gbps,
                         double drift, GArray *mean)
{
    double most = fmax(1, SOURCE_RACKS * generator->input->fabric->racks->len), total = 0;
    uint32_t n = fmin(most, 1 + 12 * pow(gbps, 0.8) * exp(0.5 * gaussian(generator->random)));

    g_array_set_size(mean, gbps > 0 ? n : 0);
    ARRAY_FOREACH(struct endpoint, source, mean) {
        source->at = any_rack(generator);
        source->gbps = exp(SOURCE_SKEW * fmin(2.4, gaussian(generator->random)));
        total += source->gbps;
    }
    ARRAY_FOREACH(struct endpoint, source, mean) {
        source->gbps *= gbps / total;
        ARRAY_ADD(struct endpoint, service->sources, source->at,
                  source->gbps * drift * wave(generator, SOURCE_SWING, 2));
    }
}

/* The caller is of the tier above, and about as heavy. */
static void draw_caller(struct generator *generator, uint32_t index, double gbps)
{
    const GArray *above = generator->tiers[generator->profiles[index].tier - 1];
    double rank = (double)index / generator->workload->services;
    uint32_t place = rank * g_rand_double_range(generator->random, 0.5, 1.5) * above->len;

    ARRAY_ADD(struct plan_call, input_service(generator->input, index)->calls,
              g_array_index(above, uint32_t, MIN(place, above->len - 1)), gbps);
}

static uint32_t rack_by_traffic(struct generator *generator, const GArray *sources, double gbps)
{
    double point = g_rand_double(generator->random) * gbps;

    ARRAY_FOREACH(struct endpoint, source, sources) {
        point -= source->gbps;
        if (point <= 0)
            return source->at;
    }
    return any_rack(generator);
}

static uint32_t rack_of_caller(struct generator *generator, const struct plan_service *service)
{
    uint32_t caller = g_array_index(service->calls, struct plan_call, 0).caller;
    const GArray *shares = input_service(generator->input, caller)->backends;
    uint32_t place = g_rand_int_range(generator->random, 0, shares->len);

    return g_array_index(shares, struct rack_share, place).rack;
}

static void draw_backends(struct generator *generator, uint32_t index, const GArray *sources,
                          double source_gbps)
{
    struct plan_service *service = input_service(generator->input, index);
    const struct profile *profile = &generator->profiles[index];

    for (uint32_t b = 0; b < profile->backends; b++) {
        uint32_t rack = any_rack(generator);

        if (g_rand_double(generator->random) < BESIDE_SOURCES)
            rack = service->calls->len ? rack_of_caller(generator, service)
                                       : rack_by_traffic(generator, sources, source_gbps);
        while (generator->occupied[rack] == generator->workload->fabric.servers_per_tor)
            rack = any_rack(generator);
        generator->occupied[rack]++;
        ARRAY_ADD(struct rack_share, service->backends, rack, 1, 0);
    }
    shares_tidy(service->backends);
    service->backend_gbps = profile->gbps / profile->backends / BACKEND_LOAD;
    service->failure_domains = MIN(service->backends->len, profile->backends < 8 ? 2 : 3);
}

static void draw_service(struct generator *generator, uint32_t index, GArray *mean_sources)
{
    struct plan_service *service = input_service(generator->input, index);
    const struct profile *profile = &generator->profiles[index];
    double called = profile->tier ? generator->called_share : 0;
    double internet = profile->faces_internet ? generator->internet_share : 0;
    double racks = profile->gbps * (1 - called - internet);
    double drift = (1 + DAILY_SWING * sin(2 * G_PI * generator->workload->hour / 24)) *
                   wave(generator, DAILY_SWING, 1);

    service->internet_gbps = profile->gbps * internet * drift;
    draw_sources(generator, service, racks, drift, mean_sources);
    if (profile->tier)
        draw_caller(generator, index, profile->gbps * called * drift);
    draw_backends(generator, index, mean_sources, racks);
}

/* No pool is larger than a switch's tunnel table. */
static void draw_pool_sizes(struct generator *generator)
{
    struct fat_tree *shape = &generator->workload->fabric;
    double total = 0;

    for (uint32_t i = 0; i < generator->workload->services; i++) {
        struct profile *profile = &generator->profiles[i];
        double size = 3 + 30 * pow(profile->gbps, 0.7) * exp(0.4 * gaussian(generator->random));

        profile->backends = fmin(size, shape->entries[TABLE_TUNNEL]);
        total += profile->backends;
    }
    shape->servers_per_tor = fmax(shape->servers_per_tor,
                                  ceil(total / shape->pods / shape->tors_per_pod / RACK_OCCUPANCY));
}

struct plan_input *workload_generate(struct workload *workload)
{
    g_autofree struct profile *profiles = g_new0(struct profile, workload->services);
    g_autoptr(GRand) random = g_rand_new_with_seed(workload->seed);
    g_autoptr(GArray) mean_sources = ARRAY_OF(struct endpoint);
    struct generator generator = {.workload = workload, .profiles = profiles, .random = random};

    for (int tier = 0; tier < TIERS; tier++)
        generator.tiers[tier] = ARRAY_OF(uint32_t);
    draw_sizes(&generator);
    draw_roles(&generator);
    draw_pool_sizes(&generator);
    generator.input = plan_input_new(fabric_fat_tree(&workload->fabric));
    generator.occupied = g_new0(uint32_t, generator.input->fabric->n_switches);
    for (uint32_t i = 0; i < workload->services; i++) {
        g_autofree char *name = g_strdup_printf("service-%u", i);

        plan_input_add_service(generator.input, name, plan_input_add_vip(generator.input));
    }
    for (int tier = 0; tier < TIERS; tier++) {
        ARRAY_FOREACH(uint32_t, index, generator.tiers[tier])
            draw_service(&generator, *index, mean_sources);
    }
    for (int tier = 0; tier < TIERS; tier++)
        g_array_unref(generator.tiers[tier]);
    plan_input_finish(generator.input);
    g_free(generator.occupied);
    return generator.input;
}
