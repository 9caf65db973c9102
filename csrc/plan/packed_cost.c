/* The cost of the packed route, with its counts taken from the coefficient tables. */
#include "engine/panels.h"
#include "plan/costs.h"

/* To pack one vector of a step's operand. */
static double operand_pack_cycles(const stc_step *s, int operand, int lanes) {
    const int bytes = stc_type_bytes(s->type[operand]);
    const stc_bundle *rows = operand == STC_A ? &s->m : &s->n;
    const int64_t stride = s->group > 1 ? s->batch.axes->stride[operand] : 0;
    const bool transposes_entries = stride == bytes || (stride == 2 * bytes && s->group >= lanes);
    const stc_bundle entries = {&(stc_axis){s->group, {stride, stride}}, 1, s->group};
    return pack_cycles(rows, transposes_entries ? &entries : &s->k, operand, bytes, lanes);
}

/* To write one vector. Between the entries of a batch that are not gathered, it may take a line for each
 * lane. */
static double write_cycles(const stc_step *s, int lanes) {
    const double cycles = access_cycles(&s->m, STC_C, stc_type_bytes(s->type[STC_C]), lanes);
    if (!stc_has_close_entries(s, STC_C) || stc_gathers_entries(s)) return cycles;
    return cycles * (1 + OWN_LINES * stc_least(1, (double)stc_least_stride(&s->m, STC_C) / LINE_BYTES));
}

/* Whether batch entries that run one after another use the same cache lines of an operand. */
static bool shares_lines(const stc_step *s, int operand) {
    return stc_count_matrices(s, operand) > 1 && s->group == 1 &&
           llabs(s->batch.axes->stride[operand]) < LINE_BYTES;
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
    return penalty * from_memory(block * blocks * stc_count_matrices(s, operand), machine);
}

/* Of an operand's traffic. */
static double in_place_share(const stc_step *s, const stc_machine *machine, int operand) {
    if (operand == STC_A)
        return !s->unpacked_a                         ? 1
               : stc_count_streams(s, machine, STC_A) ? A_IN_STREAMS_TRAFFIC
                                                      : A_IN_PLACE_TRAFFIC;
    if (!s->unpacked_b || shares_lines(s, STC_B)) return 1;
    return stc_lies_along_k(s, STC_B) ? B_IN_PLACE_TRAFFIC : B_ACROSS_TRAFFIC;
}

/* Factor on the traffic of an operand that tiles in place reach in more streams than the CPU follows. A's are
 * few, by its blocks of k, but they may be too many for the sets of L2 that they share. */
static double stream_penalty(const stc_step *s, const stc_machine *machine, int operand) {
    if (!(operand == STC_B ? s->unpacked_b : s->unpacked_a)) return 1;
    const int64_t streams = stc_count_streams(s, machine, operand);
    const int64_t of_a = stc_min(s->kc, stc_count_streams(s, machine, STC_A));
    bool are_many = streams > STC_FEW_STREAMS;
    if (operand == STC_A) are_many = of_a > L2_WAYS && stc_least_stride(&s->k, STC_A) % STC_L2_WAY_BYTES == 0;
    if (operand == STC_C) are_many = streams && streams + of_a > MOST_STREAMS;
    return are_many ? MANY_STREAMS : 1;
}

/* How many blocks' worth of an operand come from memory, if the table reads `reads` of them. */
static double block_reads(double reads, double blocks) { return blocks + (reads - blocks) * REREAD; }

/* The share of A's tiles that consist of whole vectors of neighbours. */
static double regular_share(const stc_step *s, const stc_kernel *kernel) {
    int64_t run = stc_run_length(&s->m, STC_A, kernel->element_bytes);
    double whole = 1 - (double)(s->m.size % kernel->mr) / (double)s->m.size;
    return run % kernel->lanes && run < s->m.size ? whole * (1 - kernel->mr / (double)run) : whole;
}

/* In vectors' time, if a column's last tile has only one. */
static double lone_vector_wait(const stc_kernel *kernel, const stc_machine *machine, int64_t vectors) {
    if (vectors % kernel->isa.tile_vectors != 1) return 0;
    if (machine->slow_moves) return vectors > 1 ? LAST_VECTOR_WAIT : LONE_VECTOR_WAIT;
    return kernel->nr > 4 ? WIDE_LONE_VECTOR_WAIT : LONE_VECTOR_WAIT;
}

/* The share of C's traffic that tiles of this depth do not hide. */
static double exposed_share(const stc_step *s, const stc_machine *machine, double k) {
    if (k > HIDING_DEPTH) return 2 * PREFETCHED;
    if (machine->slow_moves && s->streams && !stc_splits_lines(s)) return EXPOSED_IN_LINES;
    const double by_rows = stc_is_amd_avx2(s) ? AMD_EXPOSED_BY_ROWS : EXPOSED_BY_ROWS;
    return stc_least(s->unpacked_a ? by_rows : EXPOSED_MOST, EXPOSED_DEPTH / k);
}

static cost entry_cost(const stc_step *s, const stc_machine *machine) {
    const stc_table fast = stc_table_of(s);
    const stc_sides cuts = stc_cuts(fast), block = stc_block_sides(s);
    const double m = (double)block.m, n = (double)block.n, k = (double)block.k;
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
    const bool stores = s->variant != STC_ABC && k_turns > 1;
    const double computed =
        s->triangle ? stc_least(1, (m + kernel->mr + nr) / (2 * m)) : 1; /* of the tiles */
    double c_passes = table.blocks[STC_C] * (stores ? 1 : k_turns);

    double vector_cycles =
        computed * products * columns * k * parts / kernel->isa.fma_per_cycle / KERNEL_EFFICIENCY;
    if (s->paired) vector_cycles *= (tile_vectors + 1.0) / (2 * tile_vectors) * PAIRED_SLOWDOWN;
    double cycles = (vectors + lone_vector_wait(kernel, machine, (int64_t)vectors)) * vector_cycles;
    double tile_rows = turns(vectors, tile_vectors);
    if (s->unpacked_b && stc_run_length(&s->k, STC_B, bytes[STC_B]) < s->kc)
        cycles += products * tile_rows * columns * k * SCATTERED_B_CYCLES;
    if (s->unpacked_b && s->fetches[STC_B]) cycles += products * columns * k * parts * FETCHED_B_CYCLES;
    if (s->unpacked_a || s->unpacked_b) cycles *= IN_PLACE_SLOWDOWN;
    if (s->unpacked_a) cycles += tile_rows * k_turns * ROW_OF_TILES_CYCLES;
    bool is_plain = !fast.levels && !fast.three_real && !stores && !s->paired;
    const double tile_cycles = is_plain ? PLAIN_TILE_CYCLES : s->paired ? PAIRED_TILE_CYCLES : TILE_CYCLES;
    cycles += computed * products * k_turns * tile_rows * turns(n, nr) * tile_cycles;
    if (s->paired)
        cycles +=
            products * k * (a_packs * vectors * PAIRING_A_CYCLES + b_packs * n / lanes * PAIRING_B_CYCLES);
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
    const double copy_cycles = A_IN_PLACE_CYCLES / (machine->slow_moves ? SLOW_MOVES : 1); /* FMAs hide it */
    cycles += packs[STC_A] * a_packs * vectors * k *
              (copied * copy_cycles + (1 - copied) * operand_pack_cycles(s, STC_A, lanes));
    if (stc_shares_b(s)) packs[STC_B] *= fresh_share;
    if (!s->unpacked_b)
        cycles += packs[STC_B] * b_packs * turns(n, lanes) * k * operand_pack_cycles(s, STC_B, lanes);
    cycles += computed * c_passes * vectors * n * write_cycles(s, lanes);
    cycles += computed * (c_passes - 1) * vectors * n * (s->three_real ? BOTH_PARTS_CYCLES : UPDATE_CYCLES);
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
                     in_place_share(s, machine, STC_A) * stream_penalty(s, machine, STC_A);
    if (!s->triangle || s->shared)
        traffic += block_reads(table.blocks[STC_B] * b_packs, blocks[STC_B]) * b *
                   byte_cost(s, machine, STC_B, b, blocks[STC_B], n_side, k_side) *
                   in_place_share(s, machine, STC_B) * stream_penalty(s, machine, STC_B);
    const bool keeps_c_near = s->unpacked_a && stc_count_streams(s, machine, STC_A) > STC_FEW_STREAMS;
    traffic += computed * (keeps_c_near ? 1 : c_passes) * c * stream_penalty(s, machine, STC_C) *
               byte_cost(s, machine, STC_C, c, blocks[STC_C], m_side, (side){&s->n, kernel->nr}) *
               exposed_share(s, machine, k);
    if (!s->unpacked_b && k * stc_least(n, nc) / k_turns * kernel->element_bytes > (double)machine->l2)
        traffic += packed_bytes * k * n * REREAD / 2; /* packed B goes out to L3 */
    if (stores) traffic += packed_bytes * k_turns * m * n * PREFETCHED;
    if (s->variant == STC_NAIVE) traffic += packed_bytes * (2 + a_packs) * (m + n) * k * REREAD;

    const double barriers = (2 - s->unpacked_b) * products * k_turns * turns(n, nc) * s->shared;
    return (cost){cycles, traffic, barriers / (double)s->group, vectors * vector_cycles};
}

cost stc_packed_cost(const stc_step *s, const stc_machine *machine) {
    const cost one = entry_cost(s, machine);
    const double batch = (double)s->batch.size;
    const double result = stc_outputs(s) * stc_type_bytes(s->type[STC_C]);
    const bool only_stores =
        s->k.size <= STC_LANE_STREAMS && !s->streams && result <= (double)machine->l3 * L3_SHARE;
    const double slowdown = stc_is_amd_avx512(s) && only_stores ? WIDE_SHALLOW_TILES : 1;
    return (cost){one.cycles * batch * slowdown, one.memory_bytes * batch, one.barriers * batch,
                  one.fma_cycles * batch};
}
