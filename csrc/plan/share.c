/* Shares a step's work out among threads. */
#include <math.h>

#include "plan/constants.h"
#include "plan/routes.h"

enum {
    MAX_PARTIAL_BYTES = 32 << 20,
    AMPLE_COLUMNS = 1024, /* beside which packing A once more hardly counts */
    SHORT_COLUMN_BYTES = 16 << 10,
    FETCHED_BYTES = 1024,    /* past a thread's own piece of C, that the CPU fetches for it */
    SHORT_GROUP_BYTES = 256, /* up to which threads rather cut a long side than a group: timed on Zen 5 */
    SHORT_TURN = 4096,       /* that piece's bytes times real steps of k, up to which it shows on Zen 3 */
};

bool stc_has_partials(const stc_step *step) {
    for (int d = 0; d < step->m.rank; d++)
        if (!step->m.axes[d].stride[STC_C]) return true;
    return step->k_parts > 1;
}

/* How many parts to cut a length into that has room for `most`: as many for each thread. On AMD's cores,
 * short ones cost more to set up than they even out. Sapphire Rapids needs them. */
static int64_t parts(const stc_step *step, double most) {
    if (stc_is_amd(step)) most = stc_least(most, step->seconds / SECONDS_PER_PART);
    return step->threads * (int64_t)stc_most(1, stc_least(STC_TASKS_PER_THREAD, most / step->threads));
}

/* Each part of k sums into a C of its own, and the merge adds those up in order. */
static void split_k(stc_step *step, double most) {
    int64_t fitting = (int64_t)(MAX_PARTIAL_BYTES / (stc_outputs(step) * stc_type_bytes(step->type[STC_C])));
    step->k_parts = stc_max(1, stc_min(stc_min(parts(step, most), fitting), step->k.size / 16));
}

/* The bytes of an operand on end that are one thread's, if the threads take equal stretches of a bundle. */
static double owned_bytes(const stc_bundle *bundle, int operand, int threads) {
    double piece = (double)bundle->size / threads, owned = INFINITY;
    for (const stc_axis *axis = bundle->axes; axis < bundle->axes + bundle->rank; axis++) {
        if (piece < (double)axis->length && axis->stride[operand])
            owned = stc_least(owned, stc_most(1, piece) * (double)llabs(axis->stride[operand]));
        piece /= (double)axis->length;
    }
    return owned;
}

/* Whether threads that cut the batch would take turns on the cache lines of C, or all read those of an
 * operand that is the largest of the three. The former can take ten times as long. */
static bool batch_shares_lines(const stc_step *step, int threads) {
    const double m = (double)step->m.size, n = (double)step->n.size, k = (double)step->k.size;
    const double depth = k * (1 + stc_is_complex(step->type[STC_C]));
    const double written = owned_bytes(&step->batch, STC_C, threads);
    const bool are_many = stc_outputs(step) * stc_type_bytes(step->type[STC_C]) > 4 * threads * written;
    const bool is_short =
        written <= LINE_BYTES || (written <= FETCHED_BYTES && written * depth <= SHORT_TURN);
    if (are_many && is_short) return true;
    return k >= stc_least(m, n) && owned_bytes(&step->batch, m >= n ? STC_A : STC_B, threads) <= LINE_BYTES;
}

static double second_longest(double m, double n, double k) {
    return stc_most(stc_least(m, n), stc_least(stc_most(m, n), k));
}

bool stc_wants_even_groups(const stc_step *step, int threads) {
    const int64_t length = step->batch.axes->length, outer = step->batch.size / length;
    if (outer >= 2 * threads || outer % threads == 0 || batch_shares_lines(step, threads)) return false;
    const double m = (double)step->m.size, n = (double)step->n.size, k = (double)step->k.size;
    const bool has_long_side =
        k > STC_SHALLOW_K && stc_most(m, stc_most(n, k)) >= 2 * threads * second_longest(m, n, k);
    return !has_long_side || length * stc_type_bytes(step->type[STC_C]) > threads * SHORT_GROUP_BYTES;
}

/* Two of AMD's cores may have an L3 each, and then wait long for panels of B that the other has packed. So in
 * a short step, each rather packs for itself. */
static bool packs_apart(const stc_step *step, int64_t batch) {
    const bool is_block = stc_is_listed(&step->m) || stc_is_listed(&step->n) || stc_is_listed(&step->k);
    return stc_is_amd(step) && !stc_needs_guard(step) && !step->unpacked_b && !step->triangle && !is_block &&
           step->seconds < (double)batch * SECONDS_APART;
}

/* Threads take whole slices where that repeats little packing, and otherwise work on one together. */
static void share_packed(stc_step *step, int threads) {
    double m = (double)step->m.size, n = (double)step->n.size, k = (double)step->k.size;
    double longest = stc_most(m, stc_most(n, k));
    double second = second_longest(m, n, k);
    double column_bytes = m * stc_type_bytes(step->type[STC_C]);
    /* A few large parts end far apart if the cores differ in speed, and many would each pack B anew. */
    bool has_few_parts = longest == m && m < 32 * threads * second && stc_least(n, k) >= STC_SHALLOW_K;
    int64_t batch = stc_ceil_div(step->batch.size, step->group);
    const bool is_even = batch >= (step->group > 1 ? 2 : 4) * threads ||
                         (batch % threads == 0 && m * n * k < 512.0 * 512 * 512);
    const bool shares = stc_needs_guard(step) || longest < 2 * threads * second || has_few_parts;
    const bool apart = shares && packs_apart(step, batch);
    const bool repays_barriers = step->seconds > (double)batch * SECONDS_PER_PART;
    if (is_even && !(repays_barriers && batch_shares_lines(step, threads))) {
        step->batch_parts = parts(step, (double)batch);
    } else if (n >= 16 * threads * k && 4 * n >= m && !stc_needs_guard(step)) {
        /* C is most of the traffic, and whole columns of it are written in the order of memory. */
        const double repaying = (stc_is_listed(&step->m) ? 16 : 8) * k; /* columns, for gathering A anew */
        step->n_parts = parts(step, n / stc_most(m / 16, stc_least(repaying, AMPLE_COLUMNS)));
    } else if (k <= STC_SHALLOW_K && n >= 48 * threads && column_bytes < SHORT_COLUMN_BYTES * threads &&
               !stc_needs_guard(step)) {
        step->n_parts = parts(step, n / 512); /* or threads would fetch each other's lines of C */
    } else if (apart && 8 * n >= threads * m) {
        step->n_parts = threads;
    } else if (apart && m >= 2 * threads * n) {
        step->m_parts = threads;
    } else if (shares) {
        step->shared = true;
    } else if (longest == m) {
        step->m_parts = parts(step, m / second / 8);
    } else if (longest == n) {
        step->n_parts = parts(step, n / second / 8);
    } else {
        split_k(step, k / stc_most(second, 16) / 16);
        if (step->k_parts < threads) step->shared = true, step->k_parts = 1;
    }
}

/* Whether parts of n would each take only a piece of a staged operand's cache lines. */
static bool cuts_lines(const stc_step *step, int threads) {
    for (int x = STC_A; x <= STC_B; x++)
        if (step->staged[x] && (double)stc_least_stride(&step->n, x) * (double)step->n.size < 64.0 * threads)
            return true;
    return false;
}

/* Cuts the outermost loop that has room for every thread, and about as much for each. */
static void share_streaming(stc_step *step, int threads, const stc_machine *machine) {
    int bytes = stc_type_bytes(step->type[STC_C]);
    /* Each part of m makes its own scatter vectors for k, and gathers along them anew. */
    double least_dots = stc_even_depth(step) < step->k.size ? STC_MAX_DOT_MC / 2 : 8;
    double least_m = step->route == STC_DOT ? least_dots : 2 * STC_LONG_RUN_BYTES / bytes;
    double m_room = (double)step->m.size / least_m, n_room = (double)step->n.size / (double)step->nc;
    /* Under a long k, pieces of a row would be runs too short for memory. */
    bool keeps_rows = step->far_apart && m_room < 16 * threads && step->k.size >= 64 * threads;
    /* Threads that share a short column of C would fetch each other's cache lines. */
    bool keeps_columns = m_room < 8 * threads && step->n.size >= 4 * threads &&
                         stc_least_stride(&step->n, STC_C) > stc_least_stride(&step->m, STC_C);
    double column_work = (double)step->m.size * (double)step->k.size * bytes;
    for (int x = STC_A; x <= STC_B && column_work > (double)machine->l2 / 2; x++) /* each would read it all */
        keeps_columns &= !stc_lacks(&step->n, x) || stc_lacks(&step->m, x);
    const bool may_cut_m = m_room >= threads && !keeps_rows, may_cut_k = step->k.size >= 64 * threads;
    const bool leaves_idle = (double)stc_round_up(step->n.size, threads) > 1.1 * (double)step->n.size;
    if (cuts_lines(step, threads) && step->m.size >= 16 * threads * STC_MAX_LANES)
        step->m_parts = parts(step, m_room);
    else if ((n_room >= threads || keeps_columns) && !(leaves_idle && (may_cut_m || may_cut_k)))
        step->n_parts = parts(step, n_room);
    else if (may_cut_m)
        step->m_parts = parts(step, m_room);
    else if (may_cut_k)
        split_k(step, (double)step->k.size / (step->far_apart ? 128 : 64));
    else if (step->n.size >= threads)
        step->n_parts = threads;
    else
        step->m_parts = threads;
}

static bool splits_evenly(int64_t batch, int threads) { return batch >= 4 * threads || batch % threads == 0; }

/* Threads that share short runs of C would fetch each other's cache lines, so they rather take columns. */
static void share_lane_tiles(stc_step *step, int threads) {
    const int64_t batch = step->batch.size, columns = step->n.size / step->nc;
    const double m_room = (double)step->m.size * stc_type_bytes(step->type[STC_C]) / (2 * STC_LONG_RUN_BYTES);
    if (splits_evenly(batch, threads))
        step->batch_parts = parts(step, (double)batch);
    else if (m_room >= threads)
        step->m_parts = parts(step, m_room / 2);
    else
        step->n_parts = step->threads = (int)stc_min(threads, columns);
}

/* Each part of m reads all of B. */
static void share_dot_tiles(stc_step *step, int threads) {
    const double m_room = (double)step->m.size / (double)step->n.size / 16;
    if (splits_evenly(step->batch.size, threads))
        step->batch_parts = parts(step, (double)step->batch.size);
    else if (m_room < threads && step->k.size >= 512 * threads)
        split_k(step, (double)(step->k.size / step->kc));
    else
        step->m_parts = parts(step, m_room);
}

/* A matrix is never cut, so there may be work for only some of the threads. Each part of k needs a block. */
static void share_direct(stc_step *step, int threads) {
    const int64_t batch = step->batch.size, blocks = step->k.size / step->kc;
    if (splits_evenly(batch, threads) || blocks < stc_min(batch, threads)) {
        step->threads = (int)stc_ceil_div(batch, stc_ceil_div(batch, threads));
        step->batch_parts = parts(step, (double)batch / (double)step->mc);
        return;
    }
    step->threads = (int)stc_min(threads, blocks);
    split_k(step, (double)blocks / 4);
    step->threads = (int)stc_min(step->threads, step->k_parts);
}

void stc_share(stc_step *step, int threads, const stc_machine *machine) {
    step->threads = threads, step->shared = false;
    step->batch_parts = step->m_parts = step->n_parts = step->k_parts = 1;
    if (threads > 1 && step->route == STC_DOT_TILES)
        share_dot_tiles(step, threads);
    else if (threads > 1 && step->route == STC_LANE_TILES)
        share_lane_tiles(step, threads);
    else if (threads > 1 && step->route == STC_DIRECT)
        share_direct(step, threads);
    else if (threads > 1)
        step->route == STC_PACKED ? share_packed(step, threads) : share_streaming(step, threads, machine);
    if (step->route == STC_PACKED) stc_set_blocks(step, machine, STC_MAX_KC);
}
