/* The costs of the routes that pack nothing for reuse. */
#include "plan/costs.h"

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

/* For one vector of products, if the columns of a block share an operand's lanes. No traffic hides that. */
static double reread_cycles(const stc_step *s, const stc_machine *machine) {
    double columns = 0, shared = 0;
    for (int x = STC_A; x <= STC_B; x++) {
        const double own = stc_distinct(&s->n, x, (double)s->nc);
        columns += own, shared += !stc_lacks(&s->m, x) && own < (double)s->nc;
    }
    const double bytes = columns * (double)(s->kc * s->mc * stc_type_bytes(s->type[STC_C]));
    const bool both_are_far = shared == 2 && columns <= (double)s->nc && bytes > (double)machine->l1;
    return both_are_far ? FAR_TERM_CYCLES : shared * REREAD_TERM_CYCLES;
}

/* For all of m and k at one index of n, on whichever of the inner loops takes it. */
static double column_cycles(const stc_step *s, const stc_kernel *kernel) {
    const double m = (double)s->m.size, k = (double)s->k.size;
    const double vectors = turns(m, kernel->lanes), groups = turns(vectors, STC_LANE_VECTORS);
    const double m_turns = turns(m, (double)s->mc), k_turns = turns(k, (double)s->kc);
    if (s->flat_rows) return m * k / kernel->lanes * term_cycles(s) + FLAT_ROW_CYCLES * kernel->lanes;
    const bool is_one_run = stc_run_length(&s->m, STC_C, kernel->element_bytes) >= s->m.size;
    if (s->k.size <= STC_LANE_STREAMS && s->m.size >= kernel->lanes && is_one_run && !stc_has_partials(s))
        return vectors * (k * term_cycles(s) + ONCE_CYCLES) * SHALLOW_SHARE + m_turns * k * ROW_CYCLES;
    double column = k * (vectors * term_cycles(s) + groups * GROUP_TERM_CYCLES);
    column += k_turns * (vectors * ACCESS_CYCLES + groups * GROUP_CYCLES + m_turns * COLUMN_CYCLES);
    column +=
        vectors * (stc_has_partials(s) ? ACCESS_CYCLES
                                       : access_cycles(&s->m, STC_C, kernel->element_bytes, kernel->lanes));
    if (s->kc <= STC_LANE_STREAMS && s->mc >= kernel->lanes && (k > (double)s->kc || stc_has_partials(s)))
        column = vectors * (k * term_cycles(s) + k_turns * ROWS_VECTOR_CYCLES) +
                 m_turns * (k * ROW_CYCLES + k_turns * ROWS_CYCLES);
    if (stc_is_narrow(s->mc, s->kr, kernel->lanes, stc_is_complex(s->type[STC_C])))
        column -= k * groups * GROUP_TERM_CYCLES * NARROW_SAVING;
    if (k == 1)
        column = vectors * (term_cycles(s) +
                            ONCE_CYCLES * access_cycles(&s->m, STC_C, kernel->element_bytes, kernel->lanes)) +
                 m_turns * COLUMN_CYCLES;
    if (!is_one_run && !stc_has_partials(s)) column += vectors * SCATTER_CYCLES;
    return column + (s->mc % kernel->lanes ? k * m_turns * MASKED_CYCLES : 0);
}

cost stc_lanes_cost(const stc_step *s, const stc_machine *machine) {
    const stc_kernel *kernel = stc_kernel_for(s->isa, s->type[STC_C]);
    const double m = (double)s->m.size, n = (double)s->n.size, k = (double)s->k.size;
    const double vectors = turns(m, kernel->lanes), m_turns = turns(m, (double)s->mc);
    const double n_turns = turns(n, (double)s->nc), k_turns = s->flat_rows ? 1 : turns(k, (double)s->kc);
    const double column =
        column_cycles(s, kernel) + 3 * index_cycles(&s->n) + k * vectors * reread_cycles(s, machine);
    double cycles = n * column + n_turns * m_turns * (LANE_BLOCK_CYCLES + LANE_DEPTH_CYCLES * k_turns);
    if (k > STC_LANES_K && s->k.rank > 1) cycles += n_turns * m_turns * 2 * k * index_cycles(&s->k);
    for (int x = STC_A; x <= STC_B; x++) {
        if (!s->staged[x]) continue;
        const int64_t period = stc_period(&s->m, x, kernel->lanes);
        const double packed = stc_least(1, (double)period / (double)s->mc);
        const double held =
            stc_distinct(&s->n, x, (double)s->nc) * (double)(s->kc * s->mc * kernel->element_bytes);
        double staged = vectors * (packed * staging_cycles(s, x, kernel) + (1 - packed) * REPEAT_CYCLES) +
                        m_turns * COLUMN_CYCLES;
        if (held > (double)machine->l1) staged += vectors * BEYOND_L1_CYCLES;
        if (stc_is_staged_once(s, period)) staged *= (double)s->m_parts / m_turns;
        double copies = stc_lacks(&s->k, x) ? 1 : k / (double)stc_min(s->kc, stc_run_length(&s->k, x, 0));
        cycles += n_turns * (stc_distinct(&s->n, x, (double)s->nc) * copies * staged +
                             m_turns * k_turns * STAGE_CYCLES);
        cycles += n_turns * m * packed * index_cycles(&s->m) * (s->m.rank > 1) + n * DISTINCT_CYCLES;
    }
    return (cost){cycles, streamed_bytes(s, machine)};
}

/* Each run that a tile reads in place is a stream of its own. A block of A is read by `across` tiles. */
static double lane_tiles_traffic(const stc_step *s, const stc_machine *machine, double across) {
    const double entry = (double)s->batch.size * (double)s->m.size * stc_type_bytes(s->type[STC_C]);
    const double bytes[3] = {entry * (double)(s->nc * s->k.size),
                             entry * (double)(s->n.size / s->nc * s->k.size), entry * (double)s->n.size};
    const bool are_many = machine->few_streams && !s->staged[STC_A] &&
                          (STC_LANE_TILE_ROWS + STC_LANE_TILE_COLUMNS) * s->k.size > STC_FEW_STREAMS;
    const double block = (double)(s->nc * s->k.size * s->mc) * stc_type_bytes(s->type[STC_C]);
    double traffic = block > (double)machine->l2
                         ? GRID_REREAD * (across - 1) * bytes[STC_A] * from_memory(block, machine)
                         : 0;
    for (int x = STC_A; x <= STC_C; x++)
        traffic += bytes[x] * from_memory(bytes[x], machine) * (are_many && x != STC_C ? MANY_STREAMS : 1);
    return traffic * GRID_TRAFFIC;
}

cost stc_lane_tiles_cost(const stc_step *s, const stc_machine *machine) {
    const stc_kernel *kernel = stc_kernel_for(s->isa, s->type[STC_C]);
    const double m = (double)s->m.size, n = (double)s->n.size, k = (double)s->k.size;
    const double rows = (double)s->nc, columns = n / rows, runs = (rows + columns) * k;
    const double down = turns(rows, STC_LANE_TILE_ROWS), parts = (double)s->n_parts;
    const double across = parts * turns(columns / parts, STC_LANE_TILE_COLUMNS);
    const double vectors = 2 - stc_is_complex(s->type[STC_C]), passes = turns(m, vectors * kernel->lanes);
    const bool is_aliased = stc_is_aliased_along_k(s), is_staged = s->staged[STC_A];
    const double block = runs * (double)(s->mc * kernel->element_bytes);
    const bool is_far = block > (double)machine->l1,
               fills_l2 = stc_is_like_zen_5(s) && block > (double)machine->l2 / 2;
    const double load = GRID_LOAD_CYCLES + is_far * GRID_FAR_CYCLES + fills_l2 * GRID_FULL_CYCLES +
                        (is_aliased && !is_staged) * GRID_ALIASED_CYCLES;
    const double fmas = 2 * k * n / kernel->isa.fma_per_cycle;
    const double moves = k * (rows * across + columns * down) * load + is_staged * runs * ACCESS_CYCLES +
                         n * (GRID_STORE_CYCLES + is_aliased * GRID_ALIASED_CYCLES);
    const double pass = fmas + vectors * moves + k * down * across * GRID_STEP_CYCLES;
    const double entry =
        passes * pass + turns(m, (double)s->mc) * down * across * GRID_TILE_CYCLES + GRID_ENTRY_CYCLES;
    const double batch = (double)s->batch.size;
    return (cost){batch * entry, lane_tiles_traffic(s, machine, across), .fma_cycles = batch * passes * fmas};
}

/* See sum_triples. */
static bool has_triples(const stc_step *s) {
    const int bytes = stc_type_bytes(s->type[STC_C]);
    bool has = s->k.size == 3 && !stc_is_complex(s->type[STC_C]);
    for (int x = STC_A; has && x <= STC_C; x++)
        has = (x != STC_C && s->staged[x]) ||
              stc_run_length(&s->m, x, x == STC_C ? bytes : 3 * bytes) >= s->short_dots;
    return has;
}

/* Whether runs that are read in turn take parts of so many lines that those leave L1 before the rest is used.
 */
static bool are_part_lines(int64_t runs, int64_t run_bytes, int64_t leap) {
    return runs > KEPT_PART_LINES && run_bytes < LINE_BYTES && llabs(leap) > 4 * LINE_BYTES;
}

static double short_dots_cycles(const stc_step *s) {
    const stc_kernel *kernel = stc_kernel_for(s->isa, s->type[STC_C]);
    const double run = (double)s->short_dots, runs = (double)s->m.size / run;
    const double blocks = runs * turns(run, (double)s->mc), groups = runs * turns(run, kernel->lanes);
    const double vectors = turns((double)s->k.size, kernel->lanes);
    const bool shares = s->staged[STC_A] || s->staged[STC_B];
    if (has_triples(s)) /* a shared row is also spread over three vectors, in each block */
        return groups * TRIPLES_CYCLES * (shares ? 1 : OWN_TERM_SHARE) +
               blocks * (1 + shares) * SHORT_BLOCK_CYCLES;
    const double row = vectors * term_cycles(s) * (shares ? SHARED_TERM_SHARE : OWN_TERM_SHARE) +
                       FOLD_CYCLES * (1 + stc_is_complex(s->type[STC_C])) + !shares * OWN_ROW_CYCLES;
    double cycles =
        groups * (kernel->lanes * row + access_cycles(&s->m, STC_C, kernel->element_bytes, kernel->lanes));
    if (s->short_dots > s->m.axes->length) cycles += (3 - shares) * (double)s->m.size * index_cycles(&s->m);
    for (int x = STC_A; x <= STC_B; x++)
        if (are_part_lines(s->m.axes->length, s->k.size * kernel->element_bytes, s->m.axes->stride[x]) &&
            !s->staged[x])
            cycles += (double)s->m.size * PART_LINE_ROW_CYCLES;
    return cycles + blocks * SHORT_BLOCK_CYCLES;
}

cost stc_dot_cost(const stc_step *s, const stc_machine *machine) {
    if (s->short_dots) return (cost){short_dots_cycles(s), streamed_bytes(s, machine) * SHORT_DOTS_TRAFFIC};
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
        if (stride >= LINE_BYTES) {
            const double bytes =
                stc_distinct(&s->m, x, m) * stc_distinct(&s->k, x, k) * kernel->element_bytes;
            cycles += m / sharers * k * (stride % STC_ALIASING_BYTES ? ACROSS_LINES_CYCLES : ALIASED_CYCLES);
            cycles += bytes / LINE_BYTES * from_memory(bytes, machine) * LONE_LINE_CYCLES;
        }
        if (stretch > first && are_part_lines(stretch / first, first * stride, s->k.axes[1].stride[x]))
            cycles += m / sharers * k / (double)first * PART_LINE_CYCLES;
        if (stretch > first || s->k.tile[0]) cycles += m_turns * k * index_cycles(&s->k);
    }
    return (cost){cycles, streamed_bytes(s, machine)};
}

/* What one operand costs in all, with a block of these sides read at a time. */
static double tile_traffic(const stc_step *s, const stc_machine *machine, int operand, side rows, side cols) {
    const int bytes = stc_type_bytes(s->type[STC_C]);
    const double all = (double)s->batch.size * (double)rows.bundle->size * (double)cols.bundle->size * bytes;
    return all * from_memory(all, machine) * burst_penalty(operand, bytes, (side[]){rows, cols}, 2);
}

cost stc_dot_tiles_cost(const stc_step *s, const stc_machine *machine) {
    const stc_kernel *kernel = stc_kernel_for(s->isa, s->type[STC_C]);
    const double m = (double)s->m.size, n = (double)s->n.size, k = (double)s->k.size;
    const double run = (double)stc_min(s->k.axes->length, s->kc), runs = k / run;
    const double k_turns = turns(runs, stc_least(STC_DOT_RUNS, (double)s->kc / run));
    const double m_turns = turns(m / (double)s->m_parts, (double)s->mc) * (double)s->m_parts;
    const double height = turns(m, kernel->dot_rows) * kernel->dot_rows;
    const double rows = s->triangle ? (height + kernel->dot_rows) / 2 : height; /* of a column, on average */
    const double loads = rows * (turns(n, STC_DOT_COLUMNS) + n / kernel->dot_rows);
    const double fmas = rows * n * (1 + stc_is_complex(s->type[STC_C])) / kernel->isa.fma_per_cycle;
    double cycles = runs * turns(run, kernel->lanes) * (fmas + loads * TILE_LOAD_CYCLES);
    cycles +=
        runs * (loads * TILE_RUN_CYCLES + m_turns * LIST_RUN_CYCLES) + k_turns * rows * n * TILE_SUM_CYCLES;
    cycles +=
        m * (n * DOT_ENTRY_CYCLES + (s->n.size == 1) * LONE_COLUMN_CYCLES) + m_turns * TILE_BLOCK_CYCLES;
    const bool is_wide = m >= STC_THIN_SIDE && !stc_is_complex(s->type[STC_C]);
    if (s->triangle) cycles *= is_wide ? WIDE_TRIANGLE_SLOWDOWN : DOT_TRIANGLE_SLOWDOWN;

    const side m_side = {&s->m, s->mc}, n_side = {&s->n, s->nc}, k_side = {&s->k, s->kc};
    const double b_reads = n * k * kernel->element_bytes > (double)machine->l2 / 2 ? m_turns : 1;
    double read = tile_traffic(s, machine, STC_A, m_side, k_side);
    if (!s->triangle) read += b_reads * tile_traffic(s, machine, STC_B, n_side, k_side);
    const double run_bytes = run * kernel->element_bytes;
    const bool hides_reads = !s->triangle || runs == 1 || run_bytes >= STC_LONG_RUN_BYTES;
    const bool are_strewn = run_bytes < STC_LONG_RUN_BYTES / 2 &&
                            (double)llabs(s->m.axes->stride[STC_A]) > 2 * run_bytes + LINE_BYTES;
    if (hides_reads) read *= are_strewn ? STREWN_TILE_READ : TILE_READ;
    return (cost){(double)s->batch.size * cycles,
                  read + tile_traffic(s, machine, STC_C, m_side, n_side) * STREAMED_WRITE};
}
