/* Predicts a step's time, as arithmetic plus memory traffic.
 *
 * This is the paper's performance model, with its counts taken from the coefficient tables. It is extended
 * to threads, irregular blocks, types, peeling, first touch, the guard's scan and the streaming routes. */
#include "engine/loops.h"
#include "plan/constants.h"
#include "plan/routes.h"

/* One core's work. */
typedef struct {
    double cycles, memory_bytes, barriers;
    double fma_cycles; /* those of `cycles` that the micro-kernel's arithmetic takes */
} cost;

/* As much of a bundle as is read at a time. */
typedef struct {
    const stc_bundle *bundle;
    int64_t count;
} side;

static double turns(double length, double unit) {
    double exact = length / unit, whole = (double)(int64_t)exact;
    return whole + (whole < exact);
}

/* To move one vector along a bundle: at once, a run at a time, or an element at a time. */
static double access_cycles(const stc_bundle *bundle, int operand, int bytes, int lanes) {
    int64_t run = stc_run_length(bundle, operand, bytes);
    if (run >= stc_min(bundle->size, LONG_RUN_VECTORS * lanes) || run % lanes == 0)
        return bundle->size >= lanes ? ACCESS_CYCLES : PARTIAL_CYCLES;
    if (operand != STC_C && bundle->axes->stride[operand] == 2 * bytes && bundle->axes->length >= 4 * lanes &&
        !bundle->tile[0])
        return EVERY_SECOND_CYCLES;
    return ACCESS_CYCLES + stc_least(RUN_CYCLES * (lanes / (double)run + 0.5), GATHER_CYCLES * lanes);
}

/* To pack one vector. */
static double pack_cycles(const stc_bundle *rows, const stc_bundle *cols, int operand, int bytes, int lanes) {
    if (stc_least_stride(rows, operand) <= stc_least_stride(cols, operand))
        return PACK_CYCLES + access_cycles(rows, operand, bytes, lanes);
    int64_t neighbours = stc_run_length(cols, operand, bytes);
    for (int d = 0; d < 2 && d < cols->rank; d++)
        if (cols->axes[d].stride[operand] == bytes) neighbours = stc_max(neighbours, cols->axes[d].length);
    if (stc_is_listed(cols)) neighbours = 0;
    if (neighbours >= lanes) return SQUARE_CYCLES + SHUFFLE_CYCLES * lanes;
    return (ACROSS_CYCLES + GATHER_CYCLES * lanes) *
           (bytes < 16 && neighbours * bytes >= 16 ? SLAB_SHARE : 1);
}

/* To pack one vector of a step's operand. */
static double operand_pack_cycles(const stc_step *s, int operand, int lanes) {
    const int bytes = stc_type_bytes(s->type[operand]);
    const stc_bundle *rows = operand == STC_A ? &s->m : &s->n;
    const bool transposes_entries = s->group > 1 && s->batch.axes->stride[operand] == bytes;
    const stc_bundle entries = {&(stc_axis){s->group, {bytes, bytes}}, 1, s->group};
    return pack_cycles(rows, transposes_entries ? &entries : &s->k, operand, bytes, lanes);
}

/* To compute one entry of a scatter vector. */
static double index_cycles(const stc_bundle *bundle) {
    if (bundle->tile[0]) return TILED_INDEX_CYCLES;
    return INDEX_CYCLES + (bundle->rank > 1 ? CARRY_CYCLES / (double)bundle->axes->length : 0);
}

/* How much slower memory is for coming in short runs, when a block of these sides is read at a time. */
static double burst_penalty(int operand, int bytes, const side *sides, int side_count) {
    stc_axes covered;
    covered.count = 0;
    for (const side *s = sides; s < sides + side_count; s++) {
        int64_t count = s->count;
        for (int d = 0; d < s->bundle->rank && count > 1; d++) {
            stc_axis axis = s->bundle->axes[d];
            axis.length =
                stc_min(axis.length, !d && s->bundle->tile[0] ? stc_min(count, s->bundle->tile[0]) : count);
            count /= axis.length;
            if (axis.stride[operand]) stc_add_axis(&covered, &axis);
        }
    }
    stc_sort(&covered, operand, false);
    double used = bytes, run = bytes;
    EACH_AXIS(axis, &covered) {
        double stride = (double)llabs(axis->stride[operand]);
        if (stride > run + LINE_BYTES)
            return (run +
                    BURST_BYTES * (axis->stride[operand] % (4 * STC_ALIASING_BYTES) ? 1 : ALIASED_BURST)) /
                   used;
        used *= (double)axis->length, run = stc_most(run, stride * (double)axis->length);
    }
    return run / used; /* the next block most likely follows on */
}

/* The share of an array's traffic that costs as much as main memory's. */
static double from_memory(double bytes, const stc_machine *machine) {
    double in_l2 = stc_least(1, (double)machine->l2 / 2 / bytes),
           in_l3 = stc_least(1, (double)machine->l3 * L3_SHARE / bytes);
    in_l2 *= in_l2,
        in_l3 = stc_most(in_l2, in_l3 * in_l3); /* an array that does not fit soon evicts itself */
    return in_l2 * FROM_L2 + (in_l3 - in_l2) * FROM_L3 + 1 - in_l3;
}

/* Whether batch entries that run one after another use the same cache lines of an operand. */
static bool shares_lines(const stc_step *s, int operand) {
    return s->batch.size > 1 && s->group == 1 && llabs(s->batch.axes->stride[operand]) < LINE_BYTES;
}

/* What a byte of one operand of the packed route costs. It has `blocks` of `block` bytes. */
static double byte_cost(const stc_step *s, const stc_machine *machine, int operand, double block,
                        double blocks, side rows, side cols) {
    int bytes = stc_type_bytes(s->type[operand]);
    double penalty = burst_penalty(operand, bytes, (side[]){rows, cols, {&s->batch, s->group}}, 3);
    /* Memory that one batch entry fetches in vain serves the next, if it stays in cache until then. */
    double touched = block * stc_least(penalty, LINE_BYTES / bytes);
    if (shares_lines(s, operand) && touched < (double)machine->l3)
        penalty =
            stc_least(penalty, touched < (double)machine->l2 / 2 ? INTERLEAVED_IN_L2 : INTERLEAVED_IN_L3);
    return penalty * from_memory(block * blocks * (double)s->batch.size, machine);
}

/* How many blocks' worth of an operand come from memory, if the table reads `reads` of them. */
static double block_reads(double reads, double blocks) { return blocks + (reads - blocks) * REREAD; }

/* The share of A's tiles that consist of whole vectors of neighbours. */
static double regular_share(const stc_step *s, const stc_kernel *kernel) {
    int64_t run = stc_run_length(&s->m, STC_A, kernel->element_bytes);
    double whole = 1 - (double)(s->m.size % kernel->mr) / (double)s->m.size;
    return run % kernel->lanes && run < s->m.size ? whole * (1 - kernel->mr / (double)run) : whole;
}

/* Adds one batch entry's product of these sizes, which the table divides. */
static void add_packed(cost *total, const stc_step *s, const stc_machine *machine, int64_t rows, int64_t cols,
                       int64_t depth, stc_table fast) {
    if (!rows || !cols || !depth) return;
    const stc_sides cuts = stc_cuts(fast);
    double m = (double)(rows / cuts.m), n = (double)(cols / cuts.n), k = (double)(depth / cuts.k);
    const double blocks[3] = {(double)(cuts.m * cuts.k), (double)(cuts.n * cuts.k),
                              (double)(cuts.m * cuts.n)};
    const stc_kernel *kernel = stc_product_kernel(s);
    const stc_counts table = stc_count_table(fast);
    const double products = table.products, mc = (double)s->mc, nc = (double)s->nc, nr = kernel->nr;
    int bytes[3], lanes = kernel->lanes, tile_vectors = kernel->isa.tile_vectors;
    for (int x = STC_A; x <= STC_C; x++) bytes[x] = stc_type_bytes(s->type[x]);
    double parts = stc_is_complex(s->type[STC_C]) && !s->three_real ? 2 : 1;
    double vectors = turns(m, lanes), columns = s->unpacked_b ? turns(n, nr) * nr : turns(n, nr / 2) * nr / 2;
    double k_turns = turns(k / (double)s->k_parts, (double)s->kc) * (double)s->k_parts;
    double a_packs =
        m > mc || k > (double)s->kc ? stc_most((double)s->n_parts, turns(n, nc)) : (double)s->n_parts;
    double b_packs = s->unpacked_b ? stc_most((double)s->m_parts, turns(m, mc)) : (double)s->m_parts;
    bool in_table = fast.levels == s->levels, stores = s->variant != STC_ABC && in_table && k_turns > 1;
    double c_passes = table.blocks[STC_C] * (stores ? 1 : k_turns);

    double vector_cycles = products * columns * k * parts / kernel->isa.fma_per_cycle / KERNEL_EFFICIENCY;
    double wait = kernel->nr > 4 && !machine->slow_moves ? WIDE_LONE_VECTOR_WAIT : LONE_VECTOR_WAIT;
    double cycles = (vectors + wait * ((int64_t)vectors % tile_vectors == 1)) * vector_cycles;
    total->fma_cycles += vectors * vector_cycles;
    double tile_rows = turns(vectors, tile_vectors);
    if (s->unpacked_b && stc_run_length(&s->k, STC_B, bytes[STC_B]) < s->kc)
        cycles += products * tile_rows * columns * k * SCATTERED_B_CYCLES;
    if (s->unpacked_b && s->fetches[STC_B]) cycles += products * columns * k * parts * FETCHED_B_CYCLES;
    if (s->unpacked_a || s->unpacked_b) cycles *= IN_PLACE_SLOWDOWN;
    if (s->group > 1) cycles *= GROUP_SLOWDOWN;
    if (s->unpacked_a) cycles += tile_rows * k_turns * ROW_OF_TILES_CYCLES;
    bool is_plain = !fast.levels && !fast.three_real && !stores;
    cycles += products * k_turns * tile_rows * turns(n, nr) * (is_plain ? PLAIN_TILE_CYCLES : TILE_CYCLES);
    if (!s->unpacked_a)
        cycles += products * k_turns * turns(m, mc) * turns(n, nr) *
                  (s->unpacked_b ? IN_PLACE_STRIP_CYCLES : STRIP_CYCLES);
    double setups = products * k_turns * (turns(m, mc) + turns(n, nc));
    bool repeats = is_plain && setups == 2 && !s->shared; /* one entry's block serves the next */
    double fresh_share = repeats ? (double)s->batch_parts / (double)s->batch.size : 1;
    if (s->group > 1) fresh_share = 1 / (double)s->group;
    cycles += fresh_share * setups * BLOCK_CYCLES + (1 - fresh_share) * setups / 2 * ENTRY_CYCLES;
    double packs[2]; /* a sum is transposed and stored once for all its terms */
    for (int x = STC_A; x <= STC_B; x++)
        packs[x] =
            products * (s->three_real ? MIXING_PARTS : 1) + (table.blocks[x] - products) * FURTHER_TERM;
    double copied = s->unpacked_a ? regular_share(s, kernel) : 0; /* by the first tile of a row */
    cycles += packs[STC_A] * a_packs * vectors * k *
              (copied * A_IN_PLACE_CYCLES + (1 - copied) * operand_pack_cycles(s, STC_A, lanes));
    if (!s->unpacked_b)
        cycles += packs[STC_B] * b_packs * turns(n, lanes) * k * operand_pack_cycles(s, STC_B, lanes);
    cycles += c_passes * vectors * n * access_cycles(&s->m, STC_C, bytes[STC_C], lanes);
    cycles += (c_passes - 1) * vectors * n * (s->three_real ? BOTH_PARTS_CYCLES : UPDATE_CYCLES);
    /* One entry's scatter vectors serve the next, unless they are those of several blocks. */
    bool is_alone = s->batch.size == 1;
    double per_turn =
        (is_alone || m > mc) * m * index_cycles(&s->m) + (is_alone || n > nc) * n * index_cycles(&s->n);
    cycles += table.blocks[STC_A] * 2 * (k_turns * per_turn + is_alone * k * index_cycles(&s->k));

    double a = m * k * bytes[STC_A], b = k * n * bytes[STC_B], c = m * n * bytes[STC_C];
    double packed_bytes = products * kernel->element_bytes;
    side m_side = {&s->m, s->mc}, n_side = {&s->n, s->nc}, k_side = {&s->k, s->kc};
    double traffic = block_reads(table.blocks[STC_A] * a_packs, blocks[STC_A]) * a *
                     byte_cost(s, machine, STC_A, a, blocks[STC_A], m_side, k_side) *
                     (s->unpacked_a ? A_IN_PLACE_TRAFFIC : 1);
    traffic += block_reads(table.blocks[STC_B] * b_packs, blocks[STC_B]) * b *
               byte_cost(s, machine, STC_B, b, blocks[STC_B], n_side, k_side) *
               (s->unpacked_b && !shares_lines(s, STC_B) ? B_IN_PLACE_TRAFFIC : 1);
    traffic +=
        c_passes * c * byte_cost(s, machine, STC_C, c, blocks[STC_C], m_side, (side){&s->n, kernel->nr}) *
        (k > HIDING_DEPTH ? 2 * PREFETCHED
                          : stc_least(s->unpacked_a ? EXPOSED_BY_ROWS : EXPOSED_MOST, EXPOSED_DEPTH / k));
    if (!s->unpacked_b && k * stc_least(n, nc) / k_turns * kernel->element_bytes > (double)machine->l2)
        traffic += packed_bytes * k * n * REREAD / 2; /* packed B goes out to L3 */
    if (stores) traffic += packed_bytes * k_turns * m * n * PREFETCHED;
    if (s->variant == STC_NAIVE && in_table) traffic += packed_bytes * (2 + a_packs) * (m + n) * k * REREAD;

    total->cycles += cycles, total->memory_bytes += traffic;
    total->barriers += (2 - s->unpacked_b) * products * k_turns * turns(n, nc) * s->shared / (double)s->group;
}

static cost packed_cost(const stc_step *s, const stc_machine *machine) {
    const stc_table fast = stc_table_of(s), classical = {.three_real = s->three_real};
    const stc_sides cuts = stc_cuts(fast);
    int64_t m = s->m.size, n = s->n.size, k = s->k.size;
    const stc_sides core = {m - m % cuts.m, n - n % cuts.n, k - k % cuts.k};
    cost total = {0};
    add_packed(&total, s, machine, core.m, core.n, k - core.k, classical);
    total.memory_bytes = 0; /* that fringe writes C as its pages are first touched */
    add_packed(&total, s, machine, core.m, core.n, core.k, fast);
    add_packed(&total, s, machine, m - core.m, n, k, classical);
    add_packed(&total, s, machine, core.m, n - core.n, k, classical);
    double batch = (double)s->batch.size;
    return (cost){total.cycles * batch, total.memory_bytes * batch, total.barriers * batch,
                  total.fma_cycles * batch};
}

/* An operand is read again for each index of an outer loop that it lacks, unless it stays in cache. */
static double streamed_bytes(const stc_step *s, const stc_machine *machine) {
    int bytes = stc_type_bytes(s->type[STC_C]);
    double m = (double)s->m.size, n = (double)s->n.size, mc = (double)s->mc, nc = (double)s->nc, total = 0;
    for (int x = STC_A; x <= STC_C; x++) {
        double along_k = bytes * stc_distinct(&s->k, x, (double)s->k.size);
        double held = along_k * stc_distinct(&s->m, x, m), reads = held * stc_distinct(&s->n, x, nc) * n / nc;
        if (s->route == STC_DOT && held > (double)machine->l2 / 2)
            reads = along_k * stc_distinct(&s->m, x, mc) * m / mc;
        double penalty = burst_penalty(x, bytes, (side[]){{&s->m, s->mc}, {&s->n, s->nc}, {&s->k, s->kc}}, 3);
        total += reads * from_memory(held * stc_distinct(&s->n, x, n), machine) * penalty *
                 (x == STC_C ? STREAMED_WRITE : STREAMED_READ);
    }
    return total;
}

static double term_cycles(const stc_step *s) {
    const stc_bundle *along = s->route == STC_DOT ? &s->k : &s->m;
    double cycles = stc_is_complex(s->type[STC_C]) ? COMPLEX_TERM_CYCLES : REAL_TERM_CYCLES;
    for (int x = STC_A; x <= STC_B && along->rank; x++)
        if (!s->staged[x] && along->axes->stride[x] == 2 * stc_type_bytes(s->type[STC_C]))
            cycles += SPACED_CYCLES;
    return cycles;
}

static double staging_cycles(const stc_step *s, int operand, const stc_kernel *kernel) {
    stc_axes axes;
    axes.count = 0;
    bool k_leads = stc_least_stride(&s->k, operand) < stc_least_stride(&s->n, operand);
    const stc_bundle *bundles[2] = {k_leads ? &s->k : &s->n, k_leads ? &s->n : &s->k};
    for (int b = 0; b < 2; b++) /* in the order in which they are staged */
        for (int d = 0; d < bundles[b]->rank && axes.count < 4; d++)
            if (bundles[b]->axes[d].stride[operand]) stc_add_axis(&axes, &bundles[b]->axes[d]);
    int bytes = kernel->element_bytes;
    double columns =
        stc_distinct(&s->k, operand, (double)s->kc) * stc_distinct(&s->n, operand, (double)s->nc);
    bool follow = columns > 1 && s->m.axes->length >= stc_min(s->m.size, 4 * s->mc) &&
                  stc_rows_follow(s->m.axes->stride[operand], columns, bytes);
    return pack_cycles(&s->m, &(stc_bundle){axes.at, axes.count}, operand, bytes, kernel->lanes) *
           (follow ? stc_least(1, FOLLOWING_SHARE + columns / FOLLOWING_COLUMNS) : 1);
}

static cost lanes_cost(const stc_step *s, const stc_machine *machine) {
    const stc_kernel *kernel = stc_kernel_for(s->isa, s->type[STC_C]);
    double m = (double)s->m.size, n = (double)s->n.size, k = (double)s->k.size;
    double vectors = turns(m, kernel->lanes), groups = turns(vectors, STC_LANE_VECTORS);
    double m_turns = turns(m, (double)s->mc), n_turns = turns(n, (double)s->nc),
           k_turns = turns(k, (double)s->kc);
    double column = k * (vectors * term_cycles(s) + groups * GROUP_TERM_CYCLES) + 3 * index_cycles(&s->n);
    column += k_turns * (vectors * ACCESS_CYCLES + groups * GROUP_CYCLES + m_turns * COLUMN_CYCLES);
    column +=
        vectors * (stc_has_partials(s) ? ACCESS_CYCLES
                                       : access_cycles(&s->m, STC_C, kernel->element_bytes, kernel->lanes));
    if (s->kc <= STC_LANE_STREAMS && s->mc >= STC_LONG_COLUMN * kernel->lanes &&
        (k > (double)s->kc || stc_has_partials(s) ||
         stc_run_length(&s->m, STC_C, kernel->element_bytes) >= s->m.size))
        column = vectors * (k * term_cycles(s) + k_turns * ROWS_VECTOR_CYCLES) +
                 m_turns * (k * ROW_CYCLES + k_turns * ROWS_CYCLES) + 3 * index_cycles(&s->n);
    if (k == 1)
        column = vectors * (term_cycles(s) +
                            ONCE_CYCLES * access_cycles(&s->m, STC_C, kernel->element_bytes, kernel->lanes)) +
                 m_turns * COLUMN_CYCLES + 3 * index_cycles(&s->n);
    if (stc_run_length(&s->m, STC_C, kernel->element_bytes) < s->m.size && !stc_has_partials(s))
        column += vectors * SCATTER_CYCLES;
    if (s->mc % kernel->lanes) column += k * m_turns * MASKED_CYCLES;
    double cycles = n * column + n_turns * m_turns * (LANE_BLOCK_CYCLES + LANE_DEPTH_CYCLES * k_turns);
    if (k > STC_LANES_K) cycles += n_turns * m_turns * 2 * k * index_cycles(&s->k);
    for (int x = STC_A; x <= STC_B; x++) {
        if (!s->staged[x]) continue;
        double packed = stc_least(1, (double)stc_period(&s->m, x, kernel->lanes) / (double)s->mc);
        double staged = vectors * (packed * staging_cycles(s, x, kernel) + (1 - packed) * REPEAT_CYCLES) +
                        m_turns * COLUMN_CYCLES;
        double copies = stc_lacks(&s->k, x) ? 1 : k / (double)stc_min(s->kc, stc_run_length(&s->k, x, 0));
        cycles += n_turns * (stc_distinct(&s->n, x, (double)s->nc) * copies * staged +
                             m_turns * k_turns * STAGE_CYCLES);
        cycles += n_turns * m * packed * index_cycles(&s->m) * (s->m.rank > 1) + n * DISTINCT_CYCLES;
    }
    return (cost){cycles, streamed_bytes(s, machine)};
}

static cost dot_cost(const stc_step *s, const stc_machine *machine) {
    const stc_kernel *kernel = stc_kernel_for(s->isa, s->type[STC_C]);
    int64_t first = s->k.axes->length;
    int64_t stretch = stc_min(s->kc, first >= STC_DOT_LONG_RUN && !s->k.tile[0] ? first : s->k.size);
    double m = (double)s->m.size, k = (double)s->k.size;
    double m_turns = turns(m / (double)s->m_parts, (double)s->mc) * (double)s->m_parts;
    double stretches = k / (double)stretch, vectors = stretches * turns((double)stretch, kernel->lanes);
    double rows = stc_most(stc_distinct(&s->m, STC_A, m), stc_distinct(&s->m, STC_B, m));
    double share = m >= DOT_REREADS * rows ? DOT_REREAD_SHARE : DOT_TERM_SHARE;
    double cycles =
        m * (vectors * term_cycles(s) * share + stretches * DOT_STRETCH_CYCLES + DOT_ENTRY_CYCLES);
    cycles += m_turns * stretches * DOT_BLOCK_CYCLES + 3 * m * index_cycles(&s->m);
    bool scattered[2];
    for (int x = STC_A; x <= STC_B; x++)
        scattered[x] = stc_even_run(&s->k, x, kernel->element_bytes) < stretch;
    for (int x = STC_A; x <= STC_B; x++) {
        if (!scattered[x]) continue;
        double sharers = scattered[!x] ? 1 : (double)stc_min(s->mc, stc_run_length(&s->m, x, 0));
        cycles += m / sharers * vectors *
                  (DOT_GATHER_CYCLES + access_cycles(&s->k, x, kernel->element_bytes, kernel->lanes));
        int64_t stride = llabs(s->k.axes->stride[x]);
        if (stride >= LINE_BYTES)
            cycles += m / sharers * k * (stride % STC_ALIASING_BYTES ? ACROSS_LINES_CYCLES : ALIASED_CYCLES);
        if (stretch > first || s->k.tile[0]) cycles += m_turns * k * index_cycles(&s->k);
    }
    return (cost){cycles, streamed_bytes(s, machine)};
}

double stc_predict_blas(const stc_step *s, const stc_machine *machine) {
    double m = (double)s->m.size, n = (double)s->n.size, k = (double)s->k.size;
    int bytes = stc_type_bytes(s->type[STC_C]);
    double flops = 2 * m * n * k * (1 + stc_is_complex(s->type[STC_C])) * bytes / sizeof(double);
    double entries[3] = {m * k, n * k, m * n}, moved = 0;
    double copies[3] = {turns(n, (double)s->nc), 1, turns(k, (double)s->kc)};
    for (int x = STC_A; x <= STC_C; x++) {
        bool in_place = stc_is_matrix(s, x) && (x != STC_C || copies[x] == 1);
        moved += entries[x] * bytes * (BLAS_TRAFFIC + (in_place ? 0 : 2 * copies[x]));
    }
    double seconds = flops / machine->blas_flops + moved / machine->memory_bytes;
    return (double)s->batch.size *
           (BLAS_CALL_SECONDS + seconds / (m * n * k > BLAS_THREADS_FROM ? s->threads : 1));
}

double stc_predict_blocks(const stc_step *s, const stc_machine *machine, double left, double dense_seconds) {
    double m = (double)s->m.size, n = (double)s->n.size, k = (double)s->k.size;
    double bytes = m * k * stc_type_bytes(s->type[STC_A]) + n * k * stc_type_bytes(s->type[STC_B]) +
                   m * n * stc_type_bytes(s->type[STC_C]);
    double passes = (double)s->batch.size * bytes / machine->memory_bytes / s->threads;
    return SEARCH_SECONDS + passes + (m + n + k) * NODE_CYCLES / machine->cycles +
           left * BLOCKS_SLOWDOWN * dense_seconds;
}

double stc_predict(const stc_step *s, const stc_machine *machine, bool guarded) {
    double result = stc_outputs(s) * stc_type_bytes(s->type[STC_C]);
    cost work = s->route == STC_PACKED  ? packed_cost(s, machine)
                : s->route == STC_LANES ? lanes_cost(s, machine)
                : s->route == STC_DOT   ? dot_cost(s, machine)
                                        : (cost){stc_outputs(s) * CONVERT_CYCLES, result};
    if (guarded)
        work.memory_bytes += (double)s->batch.size * (double)s->k.size *
                             ((double)s->m.size * stc_type_bytes(s->type[STC_A]) +
                              (double)s->n.size * stc_type_bytes(s->type[STC_B]));
    double fresh = result >= FRESH_FROM_BYTES ? result : 0;
    if (s->workspace > STC_KEPT_BYTES) fresh += (double)s->workspace;
    if (machine->slow_moves) work.cycles += (work.cycles - work.fma_cycles) * (SLOW_MOVES - 1);
    double computing = work.cycles / machine->cycles, waiting = work.memory_bytes / machine->memory_bytes;
    double hidden =
        stc_least(computing, waiting) * (s->route == STC_PACKED ? PACKED_OVERLAP : STREAMING_OVERLAP);
    double seconds = computing + waiting - hidden + fresh / machine->fresh_bytes;
    if (stc_has_partials(s))
        seconds += MERGE_SECONDS * s->threads + (double)s->k_parts * result / machine->memory_bytes;
    return CALL_SECONDS + guarded * GUARD_SECONDS + seconds / s->threads +
           (work.barriers + (s->threads > 1)) * BARRIER_SECONDS;
}
