#include "smux/announcer.h"

#include "lib/bird.h"
#include "lib/bpf_pins.h"
#include "lib/doctor.h"
#include "lib/log.h"

#define WATCH_MS 20
#define MEND_MS 500

struct announcer {
    struct agent *agent;
    struct program *program;
    const struct attachment *attachment;
    struct bird *bird;
    struct doctor_scope scope;
    uv_timer_t watch, examination;

    GArray *wanted;   /* The prefixes of the last configuration; NULL before the first. */
    bool in_step;     /* BIRD has what it should. */
    bool swapped_in;  /* The links have had this run's program. */
    char *detachment; /* Why the program is not on every interface, or NULL. */
    char *ailment;    /* What the doctor found, or NULL. */
    int64_t next_mend;
};

static void update_problem(struct announcer *announcer)
{
    agent_set_problem(announcer->agent, announcer->detachment ?: announcer->ailment);
}

/* The doctor may be wrong, and would be wrong about every SMux at once. So its verdict keeps a mux
 * from starting to announce, and withdraws nothing. */
static bool announce(struct announcer *announcer, GError **error)
{
    const bool able =
        !announcer->detachment && (!announcer->ailment || bird_announced(announcer->bird));

    if (able && !announcer->wanted)
        return true;
    announcer->in_step = bird_announce(announcer->bird, able ? announcer->wanted : NULL, error);
    return announcer->in_step;
}

static bool swap_in(struct announcer *announcer, GError **error)
{
    if (!attach_program(announcer->attachment, program_fd(announcer->program), error))
        return false;
    if (announcer->program->mux->configured)
        pins_retire(announcer->attachment->pin_dir, SMUX_MAPS_VERSION);
    announcer->swapped_in = true;
    return true;
}

static void set_detachment(struct announcer *announcer, const GError *why)
{
    g_free(announcer->detachment);
    announcer->detachment = why ? g_strdup(why->message) : NULL;
    announcer->next_mend = now_ms() + MEND_MS;
    announce(announcer, NULL);
    update_problem(announcer);
}

static void on_watch(uv_timer_t *timer)
{
    struct announcer *announcer = timer->data;
    g_autoptr(GError) error = NULL;

    bird_tick(announcer->bird);
    if (!announcer->detachment) {
        if (!attach_check(announcer->attachment, &error))
            set_detachment(announcer, error);
    } else if (now_ms() >= announcer->next_mend) {
        swap_in(announcer, &error);
        set_detachment(announcer, error);
    }
}

static void on_examination(uv_timer_t *timer);

static void examine(struct announcer *announcer, char *(*doctor)(const struct doctor_scope *scope))
{
    const bool was_ailing = announcer->ailment;

    announcer->scope.generic_xdp = true;
    for (const char *const *name = announcer->scope.interfaces; *name; name++)
        announcer->scope.generic_xdp &= attach_mode(*name) == XDP_MODE_GENERIC;
    g_free(announcer->ailment);
    announcer->ailment = doctor(&announcer->scope);
    if (was_ailing && !announcer->ailment)
        announce(announcer, NULL);
    update_problem(announcer);
    if (announcer->ailment)
        uv_timer_start(&announcer->examination, on_examination, MEND_MS, 0);
}

static void on_examination(uv_timer_t *timer)
{
    examine(timer->data, doctor_recheck);
}

/* With new maps, only an earlier version's program can be behind the routes that are there. */
static bool take_over(struct announcer *announcer, GError **error)
{
    if (announcer->program->mux->configured)
        return swap_in(announcer, error);
    if (attach_check(announcer->attachment, NULL))
        return true;
    bird_announce(announcer->bird, NULL, NULL);
    return swap_in(announcer, error);
}

struct announcer *announcer_new(struct agent *agent, struct program *program,
                                const struct attachment *attachment, const char *bird_socket,
                                GError **error)
{
    struct announcer *announcer = g_new(struct announcer, 1);

    *announcer = (struct announcer){
        agent,
        program,
        attachment,
        bird_new(bird_socket, error),
        .scope = {"smux", attachment->interfaces, .bird_socket = bird_socket},
    };
    if (!announcer->bird || !take_over(announcer, error)) {
        if (announcer->bird && !attach_check(attachment, NULL))
            bird_announce(announcer->bird, NULL, NULL);
        announcer_free(announcer);
        return NULL;
    }
    uv_timer_init(agent_loop(agent), &announcer->watch);
    uv_timer_init(agent_loop(agent), &announcer->examination);
    announcer->watch.data = announcer->examination.data = announcer;
    uv_timer_start(&announcer->watch, on_watch, WATCH_MS, WATCH_MS);
    examine(announcer, doctor_report);
    return announcer;
}

void announcer_free(struct announcer *announcer)
{
    if (!announcer)
        return;
    bird_free(announcer->bird);
    g_clear_pointer(&announcer->wanted, g_array_unref);
    g_free(announcer->detachment);
    g_free(announcer->ailment);
    g_free(announcer);
}

static GArray *wanted_prefixes(const struct config *config)
{
    GArray *prefixes = g_array_new(false, false, sizeof(struct prefix));

    if (config->drained)
        return prefixes;
    g_array_append_vals(prefixes, config->site->pools->data, config->site->pools->len);
    if (addr_is_set(&config->site->transit.addr))
        g_array_append_val(prefixes, config->site->transit);
    TABLE_FOREACH(const struct route *, route, config->routes)
        if (route->covered)
            g_array_append_vals(prefixes, &(struct prefix){128, route->vip}, 1);
    return prefixes;
}

bool announcer_follow(struct announcer *announcer, const struct config *config,
                      const struct config_change *change, GError **error)
{
    if ((!announcer->swapped_in || change->everything) && !announcer->detachment &&
        !swap_in(announcer, error))
        return false;
    if (announcer->scope.mtu != config->site->mtu) {
        announcer->scope.mtu = config->site->mtu;
        examine(announcer, doctor_recheck);
    }
    if (announcer->in_step && !change->site && !g_hash_table_size(change->routes))
        return true;
    g_clear_pointer(&announcer->wanted, g_array_unref);
    announcer->wanted = wanted_prefixes(config);
    return announce(announcer, error);
}

size_t announcer_count(const struct announcer *announcer)
{
    return bird_announced(announcer->bird);
}
