/* Which backends move, once the local mappings are chosen. Mappings first take the backends they
 * need, wherever that overfills a rack. Services then give up as many elsewhere, from overfull
 * racks if they can, and what is still too much is pushed to racks with room. */
#include "controller/planner/locality.h"

struct tally {
    uint32_t surplus; /* Backends that have arrived and not yet left anywhere. */
    uint32_t domains;
};

struct mover {
    struct locality *locality;
    int64_t *room;         /* By switch: free servers, negative in an overfull rack. */
    struct tally *tallies; /* Like locality.services. */
    bool *occupied;        /* Scratch, by switch. */
    uint32_t cursor;       /* Goes round the racks, to spread what is pushed out. */
};

enum donor {
    FROM_OVERFULL,
    FROM_ANY,
    AT_ANY_COST, /* Even if the service is left in too few racks. */
};

static struct tally *tally_of(const struct mover *mover, const struct local_service *owner)
{
    return &mover->tallies[owner - (struct local_service *)mover->locality->services->data];
}

static void adjust(struct mover *mover, const struct local_service *owner, struct spot *spot,
                   int64_t change)
{
    tally_of(mover, owner)->domains += (spot->count + change > 0) - (spot->count > 0);
    spot->count += change;
    mover->room[spot->rack] -= change;
}

static void fill_mappings(struct mover *mover, struct local_service *owner)
{
    ARRAY_FOREACH(struct spot, spot, owner->spots) {
        spot->count = 0;
        adjust(mover, owner, spot, MAX(spot->origin, spot_local(spot)));
        tally_of(mover, owner)->surplus += spot->count - spot->origin;
    }
}

static bool is_needed_domain(const struct mover *mover, const struct local_service *owner,
                             const struct spot *spot)
{
    return spot->count == 1 && tally_of(mover, owner)->domains <= owner->service->failure_domains;
}

static void give_up(struct mover *mover, struct local_service *owner, enum donor donor)
{
    struct tally *tally = tally_of(mover, owner);

    ARRAY_FOREACH(struct spot, spot, owner->spots) {
        while (tally->surplus && spot->count > spot_local(spot) &&
               (donor != FROM_OVERFULL || mover->room[spot->rack] < 0) &&
               (donor == AT_ANY_COST || !is_needed_domain(mover, owner, spot))) {
            adjust(mover, owner, spot, -1);
            tally->surplus--;
        }
    }
}

/* A rack with room, one that is new to the service if `fresh`; else NO_SWITCH, or with `fresh` and
 * `overfill` a full one. */
static uint32_t find_rack(struct mover *mover, const struct local_service *owner, bool fresh,
                          bool overfill)
{
    const GArray *racks = mover->locality->input->fabric->racks;
    uint32_t found = NO_SWITCH;

    ARRAY_FOREACH(struct spot, spot, owner->spots)
        mover->occupied[spot->rack] = fresh && spot->count;
    for (uint32_t tried = 0; tried < racks->len; tried++) {
        uint32_t rack = g_array_index(racks, uint32_t, mover->cursor++ % racks->len);

        if (mover->occupied[rack] || mover->locality->servers[rack] <= 0)
            continue;
        if (overfill || mover->room[rack] > 0)
            found = rack;
        if (mover->room[rack] > 0)
            break;
    }
    ARRAY_FOREACH(struct spot, spot, owner->spots)
        mover->occupied[spot->rack] = false;
    return found;
}

static void move_one(struct mover *mover, struct local_service *owner, uint32_t from_spot,
                     uint32_t rack)
{
    uint32_t to_spot = 0;

    while (to_spot < owner->spots->len &&
           g_array_index(owner->spots, struct spot, to_spot).rack != rack)
        to_spot++;
    if (to_spot == owner->spots->len)
        ARRAY_ADD(struct spot, owner->spots, .rack = rack);
    adjust(mover, owner, &g_array_index(owner->spots, struct spot, from_spot), -1);
    adjust(mover, owner, &g_array_index(owner->spots, struct spot, to_spot), 1);
}

static bool reach_domains(struct mover *mover, struct local_service *owner)
{
    for (uint32_t i = 0; tally_of(mover, owner)->domains < owner->service->failure_domains;) {
        const struct spot *spot;
        uint32_t rack;

        if (!owner->movable || i == owner->spots->len)
            return false;
        spot = &g_array_index(owner->spots, struct spot, i);
        if (spot->count <= MAX(1, spot_local(spot))) {
            i++;
            continue;
        }
        rack = find_rack(mover, owner, true, true);
        if (rack == NO_SWITCH)
            return false;
        move_one(mover, owner, i, rack);
    }
    return true;
}

static void leave_overfull_racks(struct mover *mover, struct local_service *owner)
{
    for (uint32_t i = 0; owner->movable && i < owner->spots->len;) {
        const struct spot *spot = &g_array_index(owner->spots, struct spot, i);
        uint32_t rack = NO_SWITCH;

        if (mover->room[spot->rack] < 0 && spot->count > spot_local(spot))
            rack = find_rack(mover, owner, is_needed_domain(mover, owner, spot), false);
        if (rack == NO_SWITCH)
            i++;
        else
            move_one(mover, owner, i, rack);
    }
}

static int64_t count_moves(const struct mover *mover)
{
    int64_t moves = 0;

    ARRAY_FOREACH(struct local_service, owner, mover->locality->services) {
        ARRAY_FOREACH(struct spot, spot, owner->spots) {
            if (mover->room[spot->rack] < 0)
                return -1;
            moves += MAX(spot->count, spot->origin) - spot->origin;
        }
    }
    return moves;
}

int64_t locality_move_backends(struct locality *locality)
{
    uint32_t n_switches = locality->input->fabric->n_switches;
    g_autofree int64_t *room = g_memdup2(locality->servers, n_switches * sizeof *room);
    g_autofree struct tally *tallies = g_new0(struct tally, locality->services->len);
    g_autofree bool *occupied = g_new0(bool, n_switches);
    struct mover mover = {locality, room, tallies, occupied, 0};
    bool spread = true;

    ARRAY_FOREACH(struct local_service, owner, locality->services)
        fill_mappings(&mover, owner);
    for (enum donor donor = FROM_OVERFULL; donor <= AT_ANY_COST; donor++)
        ARRAY_FOREACH(struct local_service, owner, locality->services)
            give_up(&mover, owner, donor);
    ARRAY_FOREACH(struct local_service, owner, locality->services)
        spread &= reach_domains(&mover, owner);
    for (uint32_t s = locality->services->len; s-- > 0;)
        leave_overfull_racks(&mover, &g_array_index(locality->services, struct local_service, s));
    return spread ? count_moves(&mover) : -1;
}
