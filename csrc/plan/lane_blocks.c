/* The lanes route's blocking, staging and fetching, from the caches. */
#include "plan/routes.h"

enum {
    STREAM_AHEAD = 512, /* bytes */
    SHORT_ROW_BYTES = 512,
    SHORT_PERIOD = 128,      /* lanes, which are too few for their staging to shape the blocks */
    CROSSED_USES = 4,        /* of each entry, up to which an operand's traffic shapes the blocks */
    SHORT_CROSSED_USES = 16, /* the same where the rows to transpose are short: timed on Zen 4 */
    MINOR_COLUMNS = 8,       /* that share a copy, from which it does not: timed on Zen 3 */
    FLAT_SAVING = 48,        /* vectors, that repay sorting flat rows' sums */
    SHARING_COLUMNS = 32,    /* about as many as a block has */
};

static bool is_constant(const stc_bundle *bundle, int operand) {
    return bundle->size > 1 && stc_lacks(bundle, operand);
}

/* The kernel takes only one operand as a constant. It can read a stride of two in place, but the shuffles are
 * better done once for columns that share it. */
static bool is_staged(const stc_step *step, int operand) {
    if (is_constant(&step->m, STC_A) && is_constant(&step->m, STC_B)) return operand == STC_A;
    int64_t bytes = stc_type_bytes(step->type[STC_C]);
    double columns = (double)stc_min(step->n.size, SHARING_COLUMNS);
    bool is_spaced = step->m.rank && step->m.axes->stride[operand] == 2 * bytes;
    return stc_even_run(&step->m, operand, bytes) < step->m.size ||
           (is_spaced && 8 * stc_distinct(&step->n, operand, columns) <= columns);
}

/* From an element to one that will be read soon. */
static int64_t prefetch_distance(const stc_step *step, int operand, bool beside_transposed) {
    int64_t run = stc_min(step->m.size, step->mc) * stc_type_bytes(step->type[STC_C]);
    const stc_axis *row = NULL;
    for (int d = step->n.rank - 1; d >= 0 && step->nc > 1; d--)
        if (step->n.axes[d].stride[operand]) row = &step->n.axes[d];
    if (row && llabs(row->stride[operand]) <= 2 * run)
        run *= stc_min(row->length, step->nc);
    else if (row && run < STC_LONG_RUN_BYTES)
        return row->stride[operand] * stc_max(1, stc_min(row->length / 4, STREAM_AHEAD / run));
    if (step->far_apart && run < STC_LONG_RUN_BYTES)
        return step->k.axes->stride[operand] * stc_ceil_div(STREAM_AHEAD, run);
    if (run >= STC_LONG_RUN_BYTES || step->k.size <= step->kc) return STREAM_AHEAD;
    /* A block ahead would not fit in L1 beside the other operand's copy. */
    if (beside_transposed && run >= STREAM_AHEAD / 2) return STREAM_AHEAD / 2;
    return stc_offset(&step->k, operand, step->kc);
}

static double staged_columns(const stc_step *step) {
    double columns = 0;
    for (int x = STC_A; x <= STC_B; x++)
        if (step->staged[x]) columns += stc_distinct(&step->n, x, (double)step->nc) * (double)step->kc;
    return columns;
}

/* How many vectors of lanes are held at once: those staged, and the sums between blocks of k. */
static double held_columns(const stc_step *step) {
    return stc_most(1, staged_columns(step) + (step->kc < step->k.size ? (double)step->nc : 0));
}

static bool is_one_pass(const stc_step *step) {
    return step->m.size <= STC_LANE_VECTORS * stc_kernel_for(step->isa, step->type[STC_C])->lanes;
}

/* Short rows that follow each other along k can keep their sums in registers. Rows that need several passes
 * for that are no longer read in the order of memory, which only a cache forgives. */
static bool is_one_stream(const stc_step *step, const stc_machine *machine, int operand) {
    int64_t row_bytes = step->k.rank ? llabs(step->k.axes->stride[operand]) : 0;
    double bytes = stc_outputs(step) * (double)step->k.size * stc_type_bytes(step->type[STC_C]);
    return row_bytes && row_bytes <= SHORT_ROW_BYTES &&
           (is_one_pass(step) || bytes <= (double)machine->l3 * 2 / 3);
}

/* How often each entry is used. */
static double uses_of(const stc_step *step, int operand) {
    return stc_outputs(step) * (double)step->k.size / stc_entries_of(step, operand);
}

/* Whether a small operand's copy serves so many columns that it should not shape the blocks. A deep block
 * would read the larger one in as many streams, which a cache forgives only if they are short. */
static bool is_minor(const stc_step *step, const stc_machine *machine, int operand, int larger) {
    const int64_t bytes = stc_type_bytes(step->type[STC_C]);
    const int64_t leap = step->k.rank ? llabs(step->k.axes->stride[larger]) : 0;
    const double columns = (double)stc_min(step->n.size, STC_MAX_LANES_NC);
    if (leap < STC_L1_WAY_BYTES || is_staged(step, larger) ||
        stc_distinct(&step->n, larger, columns) < MINOR_COLUMNS * stc_distinct(&step->n, operand, columns))
        return false;
    return step->m.size * bytes >= SHORT_ROW_BYTES || leap % STC_L1_WAY_BYTES == 0 ||
           stc_entries_of(step, larger) * (double)bytes > (double)machine->l3 / 2;
}

/* Whether a matrix passes once against a vector, and is best read twice as many rows at a time. Narrower
 * vectors would lose by that in a cache. */
static bool gains_by_more_streams(const stc_step *step, int larger) {
    return step->intel_memory && stc_has_wide_vectors(step) && step->k.size > 4 * STC_LANE_STREAMS &&
           step->m.size >= SHORT_ROW_BYTES / stc_type_bytes(step->type[STC_C]) &&
           is_constant(&step->m, !larger) && uses_of(step, larger) < 2;
}

/* From main memory, that is. The CPU fetches long runs by itself, and an operand that is reused is in cache.
 */
static bool comes_in_short_runs(const stc_step *step, const stc_machine *machine, int operand) {
    const int64_t bytes = stc_type_bytes(step->type[STC_C]);
    return step->mc * bytes < STC_LONG_RUN_BYTES && uses_of(step, operand) < 2 &&
           stc_entries_of(step, operand) * (double)bytes > (double)machine->l3 / 4;
}

/* Zen 3, Zen 5 and Ice Lake can keep more lines on their way from memory than they ask for, even in long
 * runs. */
static bool fetches_long_runs(const stc_step *step, const stc_machine *machine) {
    return stc_is_amd_avx2(step) ||
           (stc_has_wide_vectors(step) && !machine->slow_streaming && !machine->split_vectors);
}

/* Whether an operand that is read in place spans more than half of L3. */
static bool is_far(const stc_step *step, const stc_machine *machine, int operand) {
    const double stride = step->m.rank ? (double)step->m.axes->stride[operand] : 0; /* up to two elements */
    return !step->staged[operand] && stc_entries_of(step, operand) * stride > (double)machine->l3 / 2;
}

/* Whether one large operand's memory runs along the lanes, and another's across them. */
static bool is_crossed(const stc_step *step, const stc_machine *machine, bool across_rows) {
    const int64_t bytes = stc_type_bytes(step->type[STC_C]);
    const int most_uses = across_rows ? CROSSED_USES : SHORT_CROSSED_USES;
    bool along = false, across = false;
    for (int x = STC_A; x <= STC_C; x++) {
        if (stc_lacks(&step->m, x) || uses_of(step, x) > most_uses) continue;
        along |= x == STC_C ? step->k.size == 1 : !step->staged[x];
        across |= x != STC_C && stc_least_stride(&step->m, x) > 2 * bytes;
    }
    return along && across &&
           stc_outputs(step) * (double)step->k.size * (double)bytes > (double)machine->l3 / 8;
}

/* As many as a block may have of those that lie between two of an operand's lanes. */
static int64_t columns_of_a_row(const stc_step *step, int operand) {
    const int64_t stride = step->n.rank ? llabs(step->n.axes->stride[operand]) : 0;
    if (!stride || stride >= stc_least_stride(&step->m, operand)) return 1;
    return stc_min(step->n.axes->length, stc_min(STC_MAX_LANES_NC, STC_MAX_KC / step->kc));
}

/* Only a block that fills a good part of L2 gives both long runs. What lies along the lanes is then read a
 * few rows at a time, while the next few are fetched. */
static void set_crossed_blocks(stc_step *step, const stc_machine *machine, bool across_rows) {
    const int64_t bytes = stc_type_bytes(step->type[STC_C]);
    const int staged = step->staged[STC_A] ? STC_A : STC_B;
    /* Longer columns would leave a sum too little of each long row. */
    const int64_t run = STC_LONG_RUN_BYTES / bytes, m = step->m.size;
    const int64_t wanted = across_rows && step->k.size > 1 ? run : stc_even_piece(m, 2 * run, run / 8, 1);
    step->mc = stc_max(step->mc, stc_min(m, wanted));
    if (!across_rows) step->nc = stc_max(step->nc, columns_of_a_row(step, staged));
    const bool runs_along_n = stc_least_stride(&step->n, staged) < stc_least_stride(&step->k, staged);
    while (staged_columns(step) * (double)(step->mc * bytes) > (double)machine->l2 / 4 &&
           step->nc * step->kc > 1) {
        const bool cuts_k =
            step->nc == 1 || (step->kc > STC_LANE_STREAMS && (runs_along_n || stc_lacks(&step->n, staged)));
        int64_t *side = cuts_k ? &step->kc : &step->nc;
        *side = (*side + 1) / 2;
    }
    step->kr = step->kc;
    if (step->mc * bytes >= STC_LONG_RUN_BYTES / 2) step->kr = stc_min(step->kc, STC_LANE_STREAMS);
    for (int x = STC_A; x <= STC_C; x++) {
        step->fetches[x] = uses_of(step, x) < 2;
        if (step->nc > 1 && !stc_lacks(&step->n, x))
            step->ahead[x] = step->n.axes->stride[x];
        else if (step->kr < step->kc)
            step->ahead[x] = step->k.axes->stride[x] * step->kr;
    }
}

/* How many of the first indices of n lie within one step of k. */
static int64_t inner_columns(const stc_step *step, int operand) {
    int inside = 0;
    while (inside < step->n.rank &&
           llabs(step->n.axes[inside].stride[operand]) <= llabs(step->k.axes->stride[operand]))
        inside++;
    return (int64_t)stc_size(step->n.axes, inside);
}

/* With no sums to hold, long runs of memory count for more than L1, unless columns share what lies along the
 * lanes. */
static void lengthen_columns(stc_step *step, const stc_machine *machine) {
    const stc_kernel *kernel = stc_kernel_for(step->isa, step->type[STC_C]);
    const int64_t m = step->m.size, unit = STC_LANE_VECTORS * kernel->lanes;
    const double bytes = stc_most((double)step->kc, held_columns(step)) * kernel->element_bytes;
    bool shares = false;
    for (int x = STC_A; x <= STC_B; x++)
        shares |= step->n.rank && !step->n.axes->stride[x] && !stc_lacks(&step->m, x);
    if (!shares) step->mc = stc_max(step->mc, (int64_t)((double)machine->l2 / 8 / bytes) / unit * unit);
    if (m <= step->mc + step->mc / 2) step->mc = m; /* rather than leave a short piece of each column */
}

/* Sets mc so that all that is held stays in L1, with fewer columns if they would get too short. */
static void set_columns(stc_step *step, const stc_machine *machine, bool transposes, bool across_rows) {
    const stc_kernel *kernel = stc_kernel_for(step->isa, step->type[STC_C]);
    const int64_t m = step->m.size, bytes = kernel->element_bytes, unit = STC_LANE_VECTORS * kernel->lanes;
    int64_t room = machine->l1 * 2 / 3 / bytes;
    if (across_rows) room = stc_max(room, machine->l2 / 6 / bytes); /* or both operands come in short runs */
    const int64_t least = stc_min(m, transposes ? 2 * unit : 2 * STC_LONG_RUN_BYTES / bytes);
    while (step->nc > 8 && held_columns(step) * (double)least > (double)room * (transposes ? 1 : 4))
        step->nc = (step->nc + 1) / 2;
    if (step->far_apart && step->nc == 1) { /* long runs of memory gain more than sums in L1 */
        step->mc = stc_min(m, stc_even_piece(m, machine->l2 / 4 / bytes, unit, 1));
        return;
    }
    const int64_t fitting = (int64_t)((double)room / held_columns(step)) / unit * unit;
    step->mc = stc_max(1, stc_min(stc_min(m, room / 2), stc_max(least, fitting)));
    if (!transposes && step->kc == step->k.size) lengthen_columns(step, machine);
    for (int x = STC_A; x <= STC_B; x++) { /* see stc_is_staged_once */
        const int64_t period = stc_period(&step->m, x, kernel->lanes);
        if (step->staged[x] && step->mc < m && period <= step->mc) step->mc -= step->mc % period;
    }
}

/* Whether a C that is written once, in long runs, would not stay in L3 beside the operands. Reading and
 * streaming take turns, so large operands must be fetched meanwhile, which Zen 4 does by itself. */
static bool is_streamed(const stc_step *step, const stc_machine *machine) {
    const int64_t bytes = stc_type_bytes(step->type[STC_C]), column_bytes = step->mc * bytes;
    const double written = stc_outputs(step) * (double)bytes, l3 = (double)machine->l3;
    if (machine->slow_streaming || written <= l3 / 2 || step->k.size > step->kr) return false;
    const double read = (stc_entries_of(step, STC_A) + stc_entries_of(step, STC_B)) * (double)bytes;
    const bool follow =
        step->mc == step->m.size && step->n.rank && step->n.axes->stride[STC_C] == column_bytes;
    return written + read > l3 &&
           (read < written / 2 || machine->split_vectors || fetches_long_runs(step, machine)) &&
           column_bytes * (follow ? stc_min(step->nc, step->n.axes->length) : 1) >= STC_LONG_RUN_BYTES / 2;
}

static bool rows_follow_along_k(const stc_step *step, int operand) {
    const int64_t bytes = stc_type_bytes(step->type[STC_C]);
    return stc_run_length(&step->m, operand, bytes) == step->m.size &&
           step->k.axes->stride[operand] == step->m.size * bytes;
}

/* See kernels/flat_rows.h. */
static bool has_flat_rows(const stc_step *step) {
    const stc_kernel *kernel = stc_kernel_for(step->isa, step->type[STC_C]);
    const int64_t m = step->m.size;
    const int64_t saved_vectors = step->k.size - step->k.size * m / kernel->lanes;
    if (m < 2 || m > STC_FLAT_WIDTH || saved_vectors < FLAT_SAVING || step->k.rank != 1) return false;
    const int rows = stc_flat_operand(step);
    /* A row that serves all of k is repeated first. Pairs go faster as dots. */
    const bool has_one_row =
        !step->k.axes->stride[!rows] && m > 2 && saved_vectors >= FLAT_SAVING + 2 * m * kernel->lanes;
    const bool has_factors =
        stc_lacks(&step->m, !rows) && step->k.axes->stride[!rows] == kernel->element_bytes;
    return rows_follow_along_k(step, rows) &&
           (step->plain_sum || has_factors || has_one_row || rows_follow_along_k(step, !rows));
}

void stc_set_lane_blocks(stc_step *step, const stc_machine *machine, int larger) {
    const stc_bundle *m = &step->m, *n = &step->n, *k = &step->k;
    const stc_kernel *kernel = stc_kernel_for(step->isa, step->type[STC_C]);
    int64_t bytes = kernel->element_bytes;
    bool *staged = step->staged, along_k = false, transposes = false, across_rows = false, has_minor = false;
    for (int x = STC_A; x <= STC_B; x++) {
        staged[x] = is_staged(step, x);
        if (!staged[x] || stc_period(m, x, kernel->lanes) <= stc_min(m->size / 4, SHORT_PERIOD)) continue;
        if (is_minor(step, machine, x, larger)) {
            has_minor = true;
            continue;
        }
        along_k |= stc_least_stride(k, x) < stc_least_stride(m, x);
        transposes |= stc_least_stride(m, x) > 2 * bytes;
        across_rows |= stc_least_stride(m, x) > SHORT_ROW_BYTES && !stc_lacks(m, x);
    }
    bool in_place = !staged[STC_A] && !staged[STC_B],
         one_stream = in_place && is_one_stream(step, machine, larger);
    /* Rows that fall into the same sets of L1 must be fewer than its ways. */
    bool aliased = (in_place || has_minor) && k->rank && k->axes->stride[larger] % STC_ALIASING_BYTES == 0;
    const bool doubles = in_place && gains_by_more_streams(step, larger) &&
                         (!aliased || 2 * STC_LANE_STREAMS < machine->l1 / STC_L1_WAY_BYTES);
    /* A short column needs more rows to repay its set-up. */
    const bool is_short = has_minor && !aliased && m->size * bytes < SHORT_ROW_BYTES / 2;
    const int64_t rows =
        k->size > (aliased ? 2 : 4) * STC_LANE_STREAMS ? STC_LANE_STREAMS << (doubles || is_short) : k->size;
    step->kc = stc_min(k->size, along_k || one_stream ? STC_MAX_LANES_KC : rows);
    if (one_stream && is_one_pass(step) && inner_columns(step, larger) == 1 &&
        llabs(k->axes->stride[!larger]) <= SHORT_ROW_BYTES)
        step->kc = stc_min(k->size, STC_LANES_K);
    step->far_apart = step->kc < k->size && in_place && !one_stream;
    step->nc = stc_min(stc_min(n->size, STC_MAX_LANES_NC), STC_MAX_KC / stc_min(step->kc, STC_MAX_LANES_KC));
    const bool is_large = stc_entries_of(step, larger) * (double)bytes > (double)machine->l3 / 2;
    if (step->kc < k->size && (in_place || (is_large && !staged[larger] && !along_k))) {
        /* Blocks of n whose axes lie outside k in memory would break its long runs. */
        int64_t inner = inner_columns(step, larger);
        if (!stc_lacks(m, !larger) && !stc_lacks(n, !larger) && !stc_lacks(k, !larger))
            inner = stc_max(inner, inner_columns(step, !larger));
        step->nc = stc_min(step->nc, stc_max(inner, 8192 / m->size / k->size));
        /* Long rows that share nothing gain nothing from each other, so their sums need not crowd L1. */
        if (m->size * bytes >= STC_LONG_RUN_BYTES && n->rank && n->axes->stride[larger])
            step->nc = stc_min(step->nc, stc_max(1, machine->l1 / 2 / (m->size * bytes)));
    }
    set_columns(step, machine, transposes, across_rows);
    for (int x = STC_A; x <= STC_B; x++) {
        step->ahead[x] = prefetch_distance(step, x, along_k && across_rows && !staged[x]);
        const bool is_fetched = fetches_long_runs(step, machine) && is_far(step, machine, x);
        step->fetches[x] = is_fetched || comes_in_short_runs(step, machine, x);
        if (is_fetched && stc_has_wide_vectors(step) && step->ahead[x] == STREAM_AHEAD)
            step->ahead[x] *= STC_FAR_FACTOR >> doubles;
    }
    step->kr = step->kc, step->ahead[STC_C] = 2 * STREAM_AHEAD;
    if (transposes && is_crossed(step, machine, across_rows)) set_crossed_blocks(step, machine, across_rows);
    step->streams = is_streamed(step, machine);
    step->flat_rows = has_flat_rows(step);
}
