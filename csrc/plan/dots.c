/* Schedules for the routes whose vectors run along k. */
#include "plan/routes.h"

enum { LONE_DOT_AHEAD = 2048 };  /* bytes: as many lines on their way as four dots have together */
enum { LONE_DOT_STRETCHES = 4 }; /* that it takes as one, in double precision; single would lose digits */

enum {
    SHORT_DOT_VECTORS = 12,  /* along k, up to which short dots are faster */
    UNSHARED_SHORT_K = 64,   /* the same in entries, where each row has its own in both operands */
    SHARING_ROWS = 32,       /* from which they repay a block of their own */
    EVEN_ROWS = 128,         /* from which a block rather ends with their axis than lists its offsets anew */
    SHORT_DOTS_AHEAD = 2048, /* bytes, in a cache */
    TRIANGLE_SIDE = 64,      /* up to which tiles of dots may beat packing on a Gram product */
    UNFETCHED_ROW_BYTES = 256, /* up to which fetches cost a step that `is_near` more than they gain */
    FOLLOWED_ROW_BYTES = 256,  /* from which they do so for rows that are read one by one: timed on Zen 4 */
    ORDERED_ROW_BYTES = 64,    /* from which AVX2 gains by reading one operand row by row: timed on Zen 3 */
    STREAM_ROW_BYTES = 320,    /* from which Zen 5 follows real rows that take turns best by itself */
    SPACED_ROW_BYTES = 224,    /* up to which rows with a stride of two may take turns from memory into L1 */
};
enum { REUSED_ROW_BYTES = 16 << 10 }; /* from which rows need not follow each other: timed on Zen 3 */

enum {
    ROWS_AT_ONCE = 4, /* of long dots, or of a tile */
    RUNS_AT_ONCE = 4, /* of k in a tile, where each is a stream of its own: timed on Zen 4 */
    MOST_RUNS = 64,   /* in all, for tiles of one column */
};

/* Both operands come from memory, one row after another. With a load for each line, AMD's cores read two such
 * streams faster than eight. */
static bool is_best_in_order(const stc_step *step, const stc_machine *machine) {
    const stc_kernel *kernel = stc_kernel_for(step->isa, step->type[STC_C]);
    const double k = (double)step->k.size;
    bool is_best = stc_has_wide_vectors(step) && !machine->slow_moves && step->m.rank &&
                   step->kc == step->k.size &&
                   (double)step->m.size * k * kernel->element_bytes > (double)machine->l3 / 2;
    for (int x = STC_A; x <= STC_B && is_best; x++)
        is_best =
            step->m.axes->stride[x] > 0 && stc_rows_follow(step->m.axes->stride[x], k, kernel->element_bytes);
    return is_best;
}

/* Zen 5 reads long streams from memory faster if they are fetched further ahead. Each of a few rows is one,
 * and goes on into the next row if that follows it. */
static void set_long_fetches(stc_step *step, const stc_machine *machine) {
    const int64_t bytes = stc_type_bytes(step->type[STC_C]);
    for (int x = STC_A; x <= STC_B && stc_is_like_zen_5(step); x++) {
        const int64_t stride = step->k.axes->stride[x],
                      row_stride = step->m.rank ? step->m.axes->stride[x] : 0;
        if (stride != bytes && stride != 2 * bytes) continue;
        const int64_t run = stc_min(stc_run_length(&step->k, x, stride), step->kc);
        const bool goes_on =
            run == step->kc && row_stride > 0 && stc_rows_follow(row_stride, (double)run, (int)stride);
        const int64_t rows = goes_on ? stc_min(step->m.axes->length, step->mc) / ROWS_AT_ONCE : 1;
        step->fetches[x] = stc_max(1, rows) * run * stride >= STC_LONG_RUN_BYTES &&
                           stc_entries_of(step, x) * (double)stride > (double)machine->l3 / 2;
    }
}

/* The bytes of an operand whose short rows are read in the order of memory, or else 0. */
static double bytes_in_order(const stc_step *step, int operand) {
    const int bytes = stc_type_bytes(step->type[STC_C]);
    const int64_t stride = step->m.axes->stride[operand];
    return stride > 0 && stc_rows_follow(stride, (double)step->k.size, bytes)
               ? stc_entries_of(step, operand) * bytes
               : 0;
}

/* Whether Zen 5 needs no fetches for rows that take turns. Complex ones are too few streams for that. */
static bool follows_rows_in_turns(const stc_step *step, const stc_machine *machine) {
    return stc_is_like_zen_5(step) && !stc_is_complex(step->type[STC_C]) &&
           step->k.size * stc_type_bytes(step->type[STC_C]) >= STREAM_ROW_BYTES &&
           bytes_in_order(step, STC_A) + bytes_in_order(step, STC_B) > 2 * (double)machine->l3;
}

/* AMD's cores lose up to half their speed on short rows that take turns, unless a cache holds them. */
static bool reads_short_rows_in_order(const stc_step *step, const stc_machine *machine, bool shares,
                                      double read) {
    const int64_t row_bytes = step->k.size * stc_type_bytes(step->type[STC_C]);
    const double l3 = (double)machine->l3;
    if (machine->split_vectors) return read > (shares ? l3 / 2 : (double)machine->l2);
    if (stc_is_like_zen_5(step))
        return row_bytes > ORDERED_ROW_BYTES && !follows_rows_in_turns(step, machine) &&
               stc_least(bytes_in_order(step, STC_A), bytes_in_order(step, STC_B)) > l3;
    if (!stc_is_amd_avx2(step) || step->is_near) return false;
    return !shares || (read > l3 && row_bytes >= ORDERED_ROW_BYTES);
}

/* The larger operand's rows are short runs of memory. The other's must be too, unless many rows share one,
 * and then the larger's may have a stride of two. */
static void set_short_dots(stc_step *step, const stc_machine *machine, int larger) {
    const stc_kernel *kernel = stc_kernel_for(step->isa, step->type[STC_C]);
    const int64_t m = step->m.size, k = step->k.size, bytes = kernel->element_bytes;
    if (m < stc_max(2, kernel->lanes) || step->kc < k) return;
    const int64_t sharing = stc_run_length(&step->m, !larger, 0), axis = step->m.axes->length;
    const bool shares = sharing >= stc_min(m, SHARING_ROWS);
    const bool is_spaced = step->k.axes->stride[larger] != bytes;
    if (!shares && (is_spaced || k > UNSHARED_SHORT_K || stc_run_length(&step->k, !larger, bytes) < k))
        return;
    const double read = (double)m * (double)(k * bytes) * (1 + is_spaced);
    const bool is_far = read > (double)machine->l3 / 4;
    if (is_spaced && is_far && !step->fetches_far && k * bytes > SPACED_ROW_BYTES) return;
    step->staged[!larger] = shares;
    step->short_dots = axis >= EVEN_ROWS ? axis : shares ? sharing : m;
    step->mc = stc_min(m, stc_even_piece(step->short_dots, STC_MAX_DOT_MC, kernel->lanes, 1));
    step->row_by_row = !is_spaced && reads_short_rows_in_order(step, machine, shares, read);
    /* Zen 4 then follows two streams of long rows better by itself. */
    const bool is_followed = machine->split_vectors && !shares && k * bytes >= FOLLOWED_ROW_BYTES;
    const bool is_unfetched_in_turns =
        step->is_near ? k * bytes <= UNFETCHED_ROW_BYTES : follows_rows_in_turns(step, machine);
    const bool is_fetched = step->row_by_row ? !is_followed : is_spaced || !is_unfetched_in_turns;
    const int64_t rows =
        stc_max(kernel->lanes, SHORT_DOTS_AHEAD * (is_far ? STC_FAR_FACTOR : 1) / (k * bytes));
    for (int x = STC_A; x <= STC_B; x++) step->ahead[x] = is_fetched ? rows * step->m.axes->stride[x] : 0;
}

/* A stretch of k stays in L1 for the next rows, beside its scatter vector if it has one. A lone dot in place
 * keeps nothing, and only loses by each new start. */
static int64_t stretch_bytes(const stc_step *step, const stc_machine *machine) {
    if (step->k.axes->length < STC_DOT_LONG_RUN || step->k.tile[0]) return machine->l1 / 3;
    const bool is_lone = step->m.size == 1 && stc_even_depth(step) >= step->k.size;
    return machine->l1 *
           (is_lone && stc_real_type(step->type[STC_C]) == STC_FLOAT64 ? LONE_DOT_STRETCHES : 1);
}

void stc_offer_dot(stc_ranking *ranking, const stc_problem *problem) {
    if (!problem->summed.count) return;
    const stc_machine *machine = &ranking->options->machine;
    stc_schedule *schedule = stc_spare(ranking);
    stc_step *step = &schedule->step;
    int larger = stc_larger_operand(problem), smaller = !larger;
    int64_t bytes = stc_type_bytes(problem->type[STC_C]), stride = bytes;
    bool comparable = 8 * problem->volume[smaller] > problem->volume[larger];
    stc_axes summed, sorted, kept;
    stc_begin(schedule, problem, machine, STC_DOT);
    stc_copy_axes(&summed, &problem->summed);
    step->k = stc_arrange(schedule, problem, &summed, larger, comparable ? smaller : larger, 32);

    /* Axes that an operand lacks go first, so that it is reused while in cache, or gathered only once. */
    const int lanes = stc_kernel_for(step->isa, step->type[STC_C])->lanes;
    const bool reads_rows_once = stc_min(problem->sizes[STC_M], problem->sizes[STC_N]) == 1;
    const bool is_short = reads_rows_once && step->k.size <= SHORT_DOT_VECTORS * lanes &&
                          stc_max(stc_run_length(&step->k, larger, bytes),
                                  stc_run_length(&step->k, larger, 2 * bytes)) >= step->k.size;
    bool gathered = stc_run_length(&step->k, smaller, bytes) < step->k.size &&
                    (is_short || step->k.size >= 256 / bytes) && !problem->plain_sum;
    /* The larger then loses its order of memory, so mere reuse takes long rows. */
    const bool is_reused = gathered || (step->k.size >= REUSED_ROW_BYTES / bytes &&
                                        problem->volume[smaller] * (double)bytes > (double)machine->l2 / 2);
    stc_copy_axes(&sorted, &problem->kept), stc_sort(&sorted, larger, true);
    kept.count = 0;
    for (int late = 0; late < 2; late++)
        EACH_AXIS(axis, &sorted) if ((is_reused && axis->stride[smaller]) == late) stc_add_axis(&kept, axis);
    stc_place(schedule, problem, &kept, &stride);
    step->m = stc_merge(schedule, &kept);
    step->mc = stc_min(step->m.size, STC_MAX_DOT_MC),
    step->kc = stc_min(step->k.size, stretch_bytes(step, machine) / bytes);
    step->more_dots = (step->intel_memory || stc_is_amd_avx2(step)) &&
                      problem->volume[larger] * (double)bytes > (double)machine->l3 / 2;
    step->row_by_row = is_best_in_order(step, machine);
    /* Zen 4 follows a lone stream faster by itself. */
    step->ahead[STC_A] = step->ahead[STC_B] = machine->split_vectors ? 0 : LONE_DOT_AHEAD;
    if (is_short) set_short_dots(step, machine, larger);
    if (!step->short_dots) set_long_fetches(step, machine);
    stc_offer(ranking);
}

/* B stays in L2. Long runs of A gain more than keeping its rows in L1 would. */
static void set_tile_blocks(stc_step *step, const stc_machine *machine) {
    step->mc = stc_min(step->m.size, STC_MAX_DOT_MC), step->nc = step->n.size;
    const int64_t run_bytes = stc_min(machine->l1, machine->l2 / 2 / step->nc);
    step->kc = stc_min(step->k.size, stc_max(1, run_bytes / stc_type_bytes(step->type[STC_C])));
}

bool stc_fit_dot_triangle(stc_step *step, const stc_machine *machine) {
    if (step->m.size > TRIANGLE_SIDE || !step->k.rank ||
        step->k.axes->stride[STC_A] != stc_type_bytes(step->type[STC_C]))
        return false;
    step->route = STC_DOT_TILES, set_tile_blocks(step, machine), set_long_fetches(step, machine);
    return true;
}

/* Against one vector, tiles only gain where the dot route would gather k from some short runs. */
static bool suits_one_column(const stc_step *step) {
    const int64_t run = step->k.axes->length;
    return step->k.rank > 1 && run < STC_DOT_LONG_RUN && step->k.size <= MOST_RUNS * run &&
           step->m.size >= STC_THIN_SIDE;
}

/* Whether the rows of a large A follow each other within each run of k, which makes each run a stream. */
static bool has_runs_in_streams(const stc_step *step, const stc_machine *machine) {
    const double entries = (double)step->batch.size * (double)step->m.size * (double)step->k.size;
    return step->k.rank > 1 && llabs(step->k.axes[1].stride[STC_A]) > stc_least_stride(&step->m, STC_A) &&
           entries * stc_type_bytes(step->type[STC_C]) > (double)machine->l3 / 4;
}

static void offer_tall_tiles(stc_ranking *ranking, const stc_problem *problem) {
    const stc_machine *machine = &ranking->options->machine;
    const int64_t bytes = stc_type_bytes(problem->type[STC_C]);
    stc_axes kept[3], summed;
    stc_copy_axes(&summed, &problem->summed), stc_sort(&summed, STC_A, false);
    if (summed.at->stride[STC_A] != bytes || summed.at->stride[STC_B] != bytes) return;
    stc_schedule *schedule = stc_spare(ranking);
    stc_step *step = &schedule->step;
    stc_begin(schedule, problem, machine, STC_DOT_TILES);
    stc_split_by_role(kept, problem), stc_place_as_product(schedule, problem, kept);
    step->batch = stc_merge(schedule, &kept[STC_BATCH]), step->k = stc_merge(schedule, &summed);
    step->m = stc_merge(schedule, &kept[STC_M]), step->n = stc_merge(schedule, &kept[STC_N]);
    set_tile_blocks(step, machine);
    if (step->n.size == 1 && !suits_one_column(step)) return;
    if (step->n.size == 1 || has_runs_in_streams(step, machine))
        step->kc = stc_min(step->kc, RUNS_AT_ONCE * step->k.axes->length);
    set_long_fetches(step, machine);
    stc_offer(ranking);
}

void stc_offer_dot_tiles(stc_ranking *ranking, const stc_problem *problem) {
    const int64_t m = problem->sizes[STC_M], n = problem->sizes[STC_N];
    if (!problem->summed.count || problem->plain_sum || stc_max(m, n) < 2 || stc_min(m, n) >= STC_THIN_SIDE)
        return;
    stc_problem transposed;
    if (m < n) stc_transpose(&transposed, problem);
    offer_tall_tiles(ranking, m < n ? &transposed : problem);
}
