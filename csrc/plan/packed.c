/* Schedules for the packed route: the five loops, classical or Strassen. */
#include "engine/panels.h"
#include "plan/routes.h"

enum {
    PANEL_BYTES = 12 << 20,       /* the most that packed B takes, for all threads together */
    WIDE_SLIVER_BYTES = 32 << 10, /* deep enough that the passes over C hardly count */
    LONGEST_BLOCK = 4096,
    IN_PLACE_COLUMNS = 1024, /* in a block of B in place, for each of which A is packed anew */
    ROWS_OF_TILES = 64,      /* in a block of A in place, which needs no room */
    USUAL_ROW_KC = 256,      /* about the depth of such a block */
    BUFFERED_DEPTH = 4,      /* real steps of k: timed with AVX2 on Zen 5, and with AVX-512 on Ice Lake */
    ALIGNED_DEPTH = 12,      /* the same for columns that need no buffer: timed on Ice Lake */
    RUN_BY_RUN_COLUMNS = 48, /* real ones, up to which zero blocks hardly pay */
    ACROSS_FROM_K = 20,      /* a shallower B that runs along n is as soon packed as read in place */
};

enum {
    LEAST_GROUP = 4,             /* fewer entries waste too little of a cache line */
    LEAST_ENTRY_ROOM = 32 << 10, /* bytes of packed B */
    GROUP_COLUMNS = 192,         /* in a group's block of B, for each of which A is packed anew */
    LEAST_GROUP_KC = 128,        /* down to which k gives way to those columns */
};

/* The order of a bundle whose axes lie differently in its two tensors. A compromise gives both whole cache
 * lines, but may cut short the runs of one that is twice as large or more. */
typedef enum { COMPROMISE, LARGER_LEADS } walk;

static stc_bundle arrange(stc_schedule *schedule, const stc_problem *problem, stc_axes *list, int first,
                          int second, walk how) {
    const int larger = problem->volume[first] >= problem->volume[second] ? first : second;
    if (how == LARGER_LEADS && problem->volume[larger] >= 2 * problem->volume[first + second - larger])
        first = second = larger;
    const int64_t tile = stc_max(16, 128 / stc_type_bytes(problem->type[STC_C]));
    return stc_arrange(schedule, problem, list, first, second, tile);
}

/* The kernel's vectors run along A's rows. */
static void orient(stc_schedule *schedule, const stc_problem *problem, const stc_machine *machine, walk how) {
    stc_axes kept[3], summed;
    stc_axes *batch = &kept[STC_BATCH], *m = &kept[STC_M], *n = &kept[STC_N];
    int larger = stc_larger_operand(problem);
    stc_begin(schedule, problem, machine, STC_PACKED);
    stc_split_by_role(kept, problem), stc_place_as_product(schedule, problem, kept);

    stc_step *step = &schedule->step;
    int leader = problem->sizes[STC_K] > problem->sizes[STC_N] ? STC_A : STC_C;
    step->batch = stc_merge(schedule, batch);
    step->m = problem->free ? stc_merge(schedule, m)
                            : arrange(schedule, problem, m, leader, STC_A + STC_C - leader, how);
    step->n = problem->free ? stc_merge(schedule, n) : arrange(schedule, problem, n, STC_B, STC_C, how);
    stc_copy_axes(&summed, &problem->summed);
    step->k = arrange(schedule, problem, &summed, larger, !larger, how);
    stc_set_blocks(step, machine, STC_MAX_KC);
}

/* Short columns of C that follow each other are streams within a page, which the CPU does not fetch. */
static bool has_short_columns(const stc_step *step) {
    int64_t bytes = stc_type_bytes(step->type[STC_C]), run = stc_run_length(&step->m, STC_C, bytes);
    return run >= step->m.size && step->m.size < STC_LONG_RUN_BYTES / bytes && step->n.rank &&
           step->n.axes->stride[STC_C] == step->m.size * bytes;
}

/* A block picks its entries out of long runs along k. The CPU follows those, and they would overflow L2 if
 * fetched a block ahead. */
static bool is_gathered_in_order(const stc_step *step, int operand) {
    return operand != STC_C && stc_is_listed(&step->k) && stc_lies_along_k(step, operand);
}

/* Short rows that follow each other along k are one stream, which Intel's cores pack faster with no fetch. */
static bool is_packed_as_one_stream(const stc_step *step, const stc_machine *machine, int operand) {
    if (!machine->few_streams || stc_is_in_place(step, operand) || step->group > 1 || !step->k.rank)
        return false;
    const stc_bundle *rows = operand == STC_A ? &step->m : &step->n;
    const int64_t stride = llabs(step->k.axes->stride[operand]);
    return stc_least_stride(rows, operand) < stride && stride < STC_LONG_RUN_BYTES &&
           stc_rows_follow(stride, (double)rows->size, stc_type_bytes(step->type[operand]));
}

/* L2, unless a few times that for each thread would exceed the cap on workspace. */
static int64_t private_room(const stc_machine *machine, int threads) {
    return stc_min(machine->l2, STC_KEPT_BYTES / 4 / threads);
}

/* For one thread's packed B of a whole group. A takes up to a quarter as much. Where moves are slow, so is
 * L3. */
static int64_t group_room(const stc_machine *machine, int threads) {
    const int64_t in_l3 = machine->slow_moves ? 0 : stc_min(PANEL_BYTES, machine->l3 / 2) / threads;
    return stc_max(private_room(machine, threads), in_l3);
}

static double count_bytes(const stc_step *step, int operand) {
    const int64_t rows = (operand == STC_B ? &step->n : &step->m)->size;
    const int64_t columns = (operand == STC_C ? &step->n : &step->k)->size;
    return stc_count_matrices(step, operand) * (double)rows * (double)columns *
           stc_type_bytes(step->type[operand]);
}

int64_t stc_count_streams(const stc_step *step, const stc_machine *machine, int operand) {
    if (!machine->few_streams || step->triangle) return 0;
    const stc_bundle *columns = operand == STC_C ? &step->n : &step->k;
    const bool is_far = count_bytes(step, operand) > (double)machine->l2;
    return is_far && stc_least_stride(columns, operand) >= STC_LONG_RUN_BYTES ? columns->size : 0;
}

/* Shallow blocks of k pass over C many times, so a slice takes only as many rows as keep its C in L2. */
static void take_few_streams(stc_step *step, const stc_machine *machine) {
    const double row_bytes = (double)step->n.size / (double)step->n_parts * (double)step->group *
                             stc_type_bytes(step->type[STC_C]);
    const int64_t rows = (int64_t)stc_most((double)machine->l2 / 4 / row_bytes, stc_product_kernel(step)->mr);
    const int64_t slices = stc_ceil_div(step->m.size, rows);
    step->kc = stc_min(step->kc, STC_FEW_STREAMS);
    if (step->shared || slices > step->m_parts)
        step->shared = false, step->m_parts = stc_round_up(slices, step->threads);
}

/* Fetching a block ahead fails in a thin product, and where its columns share a set of L2. Packing then must
 * not take all columns side by side, as it does from a cache. */
static bool is_packed_in_order(const stc_step *step, const stc_machine *machine, int operand, bool thin) {
    return !stc_is_in_place(step, operand) && stc_count_streams(step, machine, operand) > STC_FEW_STREAMS &&
           (thin || stc_least_stride(&step->k, operand) % STC_L2_WAY_BYTES == 0);
}

/* Whether streaming stores gain on long columns. Where moves are slow, arithmetic waits for them. */
static bool streams_long_columns(const stc_step *step, const stc_machine *machine, bool exceeds_l3) {
    const int64_t bytes = stc_type_bytes(step->type[STC_C]);
    const int64_t depth = step->k.size * (1 + stc_is_complex(step->type[STC_C]));
    if (machine->slow_moves) return depth <= (stc_splits_lines(step) ? BUFFERED_DEPTH : ALIGNED_DEPTH);
    if (stc_has_wide_vectors(step)) return true;
    /* Tiles of narrower vectors always take a pass through a buffer. */
    const bool gains_more = stc_is_amd_avx2(step) && exceeds_l3;
    return depth <= (gains_more ? STC_STREAMED_K : BUFFERED_DEPTH) &&
           stc_run_length(&step->m, STC_C, bytes) >= step->m.size &&
           step->mc > (gains_more ? 1 : 2) * STC_LONG_RUN_BYTES / bytes;
}

/* How shallow tiles reach C. AMD's cores follow them by themselves, except from memory with the widest
 * vectors. A step can count on two thirds of L3. Zen 5 writes to L3 twice as fast as it streams, so it counts
 * on all. */
static void set_shallow_writes(stc_step *step, const stc_machine *machine) {
    const double l3 = (double)machine->l3, bytes = count_bytes(step, STC_C);
    const double read = count_bytes(step, STC_A) + count_bytes(step, STC_B);
    const bool is_far = bytes + read > l3 * 2 / 3 && bytes > l3 / 4, is_short = has_short_columns(step);
    const bool exceeds_l3 = bytes + read > l3;
    step->streams = is_far && (exceeds_l3 || !stc_is_like_zen_5(step)) && !machine->slow_streaming &&
                    step->kc >= step->k.size && (is_short || streams_long_columns(step, machine, exceeds_l3));
    step->fetches[STC_C] = machine->slow_moves ? bytes > (double)machine->l2 / 4
                                               : is_far && !is_short && stc_has_wide_vectors(step);
}

/* Which tensors are so far away that tiles of this depth ask for them ahead. */
static void set_fetches(stc_step *step, const stc_machine *machine, int64_t depth) {
    for (int x = STC_A; x <= STC_C; x++) {
        /* A thin product has too little arithmetic to fetch behind, and copies from L3 faster without. */
        bool thin = x != STC_C && (x == STC_A ? step->n.size : step->m.size) <= STC_THIN_SIDE;
        /* Short tiles also lose more by asking for their C than by waiting for L3. */
        int64_t near_bytes = x == STC_C ? stc_max(machine->l2, (depth <= STC_SHORT_TILE_K) * machine->l3 / 6)
                                        : stc_max(2 * machine->l2, thin * machine->l3 / 2);
        if (step->unpacked_a) near_bytes = machine->l2;
        step->fetches[x] = count_bytes(step, x) > (double)near_bytes && !is_gathered_in_order(step, x);
        if (x == STC_B && step->triangle && step->unpacked_b) step->fetches[x] = false; /* as it is A */
        if (x == STC_C) continue;
        step->in_order[x] = is_packed_in_order(step, machine, x, thin);
        step->fetches[x] &= !step->in_order[x] && !is_packed_as_one_stream(step, machine, x);
    }
}

/* A sliver of B stays in L1, and a block of A in L2. */
void stc_set_blocks(stc_step *step, const stc_machine *machine, int64_t deepest) {
    const stc_kernel *kernel = stc_product_kernel(step);
    int64_t bytes = kernel->element_bytes;
    int64_t parts_of_a = stc_is_complex(step->type[STC_C]) && !step->three_real ? 2 : 1;
    const stc_sides block = stc_block_sides(step);
    const int64_t m = block.m, n = block.n, k = block.k;

    int64_t sliver_bytes = kernel->nr > 4 ? machine->l1 * 2 / 3 : machine->l1 / 2;
    if (kernel->isa.vector_bytes == 64) /* a tile's A is so wide that it pushes any sliver out of L1 */
        sliver_bytes = stc_max(sliver_bytes, stc_min(machine->l1, WIDE_SLIVER_BYTES));
    step->kc = stc_min(stc_min(k, deepest), stc_max(1, sliver_bytes / (kernel->nr * stc_max(8, bytes))));
    const int64_t entry_room = group_room(machine, step->threads) / step->group;
    const int64_t packed_width = stc_min(n, GROUP_COLUMNS) + kernel->mr * parts_of_a; /* at the least */
    if (step->group > 1 && !step->unpacked_b)
        step->kc = stc_min(step->kc, stc_max(LEAST_GROUP_KC, entry_room / (packed_width * bytes)));
    if (step->unpacked_a)
        step->kc = stc_min(step->kc, stc_max(1, machine->l1 * 3 / 4 / (kernel->mr * bytes * parts_of_a)));
    if (step->unpacked_a && stc_count_streams(step, machine, STC_A) > STC_FEW_STREAMS)
        take_few_streams(step, machine);
    int64_t depth = stc_ceil_div(k, stc_ceil_div(k, step->kc));
    /* With few columns to use it on, a block of A competes for L2 with the memory that it came from. */
    int64_t a_bytes = machine->l2 * (n <= 8 * kernel->nr ? 28 : step->paired ? 33 : 40) / 100;
    if (step->group > 1) a_bytes = stc_min(a_bytes, entry_room / 4);
    int64_t mc = kernel->mr * stc_max(1, a_bytes / (depth * bytes * parts_of_a * kernel->mr));
    if (stc_gathers_entries(step))
        mc = stc_min(mc, kernel->mr *
                             stc_max(1, private_room(machine, step->threads) /
                                            (step->group * STC_SHARED_LINE_COLUMNS * bytes * kernel->mr)));
    int64_t b_bytes = stc_min(PANEL_BYTES, machine->l3 / 2) / (step->shared ? 1 : step->threads);
    if (m <= mc && !step->shared) b_bytes = machine->l2 / 4; /* B is used once, straight after it is packed */
    if (step->unpacked_a) mc = ROWS_OF_TILES * kernel->mr, b_bytes = machine->l2;
    if (step->unpacked_b && k > step->kc) b_bytes = stc_max(b_bytes, IN_PLACE_COLUMNS * depth * bytes);
    if (step->group > 1 && !step->unpacked_b)
        b_bytes =
            step->unpacked_a ? stc_min(b_bytes, entry_room) : entry_room * (step->shared ? step->threads : 1);
    step->mc = stc_min(stc_min(m, mc), LONGEST_BLOCK);
    step->nc = stc_min(stc_min(n, stc_max(16, b_bytes / (depth * bytes))), LONGEST_BLOCK);
    set_fetches(step, machine, depth);
    step->streams = false;
    if (depth * parts_of_a <= STC_SHALLOW_K && !stc_is_listed(&step->m) && !step->unpacked_a)
        set_shallow_writes(step, machine);
}

static bool may_read_b_in_place(const stc_step *step, const stc_machine *machine) {
    bool along_k = stc_lies_along_k(step, STC_B);
    double bytes = (double)step->k.size * (double)step->n.size * stc_type_bytes(step->type[STC_B]);
    bool thin =
        step->m.size <= stc_max(STC_THIN_SIDE, stc_product_kernel(step)->mr) && step->k.size >= ACROSS_FROM_K;
    bool rereads_cheaply = along_k && !step->fetches[STC_B]; /* once for each block of A */
    return (step->m.size <= step->mc || rereads_cheaply) &&
           (thin || along_k || bytes <= (double)machine->l1) && step->type[STC_B] == step->type[STC_C];
}

/* Most tiles must take whole vectors from it, and packed B must stay in L2. */
static bool may_read_a_in_place(const stc_step *step, const stc_machine *machine) {
    const stc_kernel *kernel = stc_product_kernel(step);
    int64_t run = stc_run_length(&step->m, STC_A, kernel->element_bytes);
    double b_bytes =
        (double)step->n.size * (double)stc_min(step->k.size, USUAL_ROW_KC) * kernel->element_bytes;
    return step->type[STC_A] == step->type[STC_C] && step->m.size >= kernel->mr &&
           (run % kernel->lanes == 0 || run >= stc_min(step->m.size, 3 * kernel->mr)) &&
           b_bytes <= (double)machine->l2;
}

/* Where the batch runs within short stretches of memory, as many entries go together as make those long. */
static bool set_group(stc_step *step, const stc_options *options) {
    const stc_axis *first = step->batch.axes;
    if (!step->batch.rank || first->length < LEAST_GROUP) return false;
    bool are_close = false;
    for (int x = STC_A; x <= STC_C; x++) are_close |= stc_has_close_entries(step, x);
    if (!are_close) return false;
    const int64_t most = stc_min(
        STC_MAX_GROUP, stc_max(2, group_room(&options->machine, options->threads) / LEAST_ENTRY_ROOM));
    int64_t groups = stc_ceil_div(first->length, most);
    if (stc_wants_even_groups(step, options->threads)) groups = stc_round_up(groups, options->threads);
    step->group = stc_ceil_div(first->length, groups);
    return step->group > 1;
}

/* Offers a schedule with both operands packed, and with either in place. */
static void offer_each_packing(stc_ranking *ranking, const stc_schedule *packed) {
    const stc_machine *machine = &ranking->options->machine;
    const stc_step *step = &packed->step;
    stc_copy_schedule(stc_spare(ranking), packed), stc_offer(ranking);
    for (int x = STC_A; x <= STC_B; x++) {
        if (stc_is_interleaved(step, x) ||
            !(x == STC_A ? may_read_a_in_place : may_read_b_in_place)(step, machine))
            continue;
        stc_schedule *schedule = stc_spare(ranking);
        stc_copy_schedule(schedule, packed);
        schedule->step.unpacked_a = x == STC_A, schedule->step.unpacked_b = x == STC_B;
        stc_set_blocks(&schedule->step, machine, STC_MAX_KC);
        stc_offer(ranking);
    }
}

/* Where rows come in runs, as in a mode product, tiles straddle those. As entries of a batch that share B,
 * the runs have tiles of their own, and need no scatter vectors. Zero blocks and a Gram product's triangle
 * need all rows together. */
static bool may_go_run_by_run(const stc_step *step, const stc_options *options) {
    const stc_kernel *kernel = stc_product_kernel(step);
    const stc_axis *run = step->m.axes;
    const bool is_thin = step->n.size <= RUN_BY_RUN_COLUMNS >> stc_is_complex(step->type[STC_C]) &&
                         step->n.size < step->m.size;
    return is_thin && !stc_wants_one_product(options) && !step->batch.rank && step->m.rank > 1 &&
           !step->m.tile[0] && step->k.size <= step->kc && 2 * run->length > kernel->lanes &&
           (run->stride[STC_A] == kernel->element_bytes || run->stride[STC_C] == kernel->element_bytes);
}

static void take_runs_as_batch(stc_step *step) {
    const stc_bundle m = step->m;
    step->batch = (stc_bundle){m.axes + 1, m.rank - 1, m.size / m.axes->length};
    step->m = (stc_bundle){m.axes, 1, m.axes->length};
}

/* Offers a schedule as it is, and then turns it into one with groups or with runs. */
static void offer_forms(stc_ranking *ranking, const stc_problem *problem, stc_schedule *packed) {
    offer_each_packing(ranking, packed);
    if (may_go_run_by_run(&packed->step, ranking->options))
        take_runs_as_batch(&packed->step);
    else if (!set_group(&packed->step, ranking->options))
        return;
    stc_set_blocks(&packed->step, &ranking->options->machine, STC_MAX_KC);
    offer_each_packing(ranking, packed);
}

static bool walk_alike(const stc_schedule *x, const stc_schedule *y) {
    bool alike = x->axes.count == y->axes.count && x->step.m.tile[0] == y->step.m.tile[0] &&
                 x->step.n.tile[0] == y->step.n.tile[0] && x->step.k.tile[0] == y->step.k.tile[0];
    for (int d = 0; alike && d < x->axes.count; d++) alike = x->axes.at[d].label == y->axes.at[d].label;
    return alike;
}

static void offer_oriented(stc_ranking *ranking, const stc_problem *problem) {
    const stc_machine *machine = &ranking->options->machine;
    stc_schedule usual, led;
    const bool has_choice = !problem->free || problem->summed.count > 1;
    orient(&usual, problem, machine, COMPROMISE);
    if (has_choice) orient(&led, problem, machine, LARGER_LEADS);
    const bool differs = has_choice && !walk_alike(&usual, &led);
    offer_forms(ranking, problem, &usual);
    if (differs) offer_forms(ranking, problem, &led);
}

void stc_offer_packed(stc_ranking *ranking, const stc_problem *problem, bool only_likeliest) {
    bool tall = problem->sizes[STC_M] >= problem->sizes[STC_N];
    stc_problem transposed;
    if (!tall || !only_likeliest) stc_transpose(&transposed, problem);
    if (only_likeliest) {
        orient(stc_spare(ranking), tall ? problem : &transposed, &ranking->options->machine, COMPROMISE);
        stc_offer(ranking);
        return;
    }
    offer_oriented(ranking, tall ? problem : &transposed);
    offer_oriented(ranking, tall ? &transposed : problem);
}
