/* The cost of the direct route. */
#include "plan/costs.h"

/* An operand is read again for the entries of the batch that share it, unless it stays in cache. */
static double traffic_of(const stc_step *s, const stc_machine *machine, int operand) {
    const int bytes = stc_type_bytes(s->type[STC_C]);
    const side rows = operand == STC_B ? (side){&s->n, s->nc} : (side){&s->m, s->m.size};
    const side cols = operand == STC_C ? (side){&s->n, s->nc} : (side){&s->k, s->kc};
    const double batch = (double)s->batch.size,
                 entry = (double)rows.count * (double)cols.bundle->size * bytes;
    const double all = entry * stc_distinct(&s->batch, operand, batch);
    const double sharing = s->kc < s->k.size ? 1 : (double)stc_run_length(&s->batch, operand, 0);
    const bool stays = entry <= (double)machine->l1 && all <= (double)machine->l2;
    const double moved = (stays ? all : entry * batch / sharing) * from_memory(all, machine);
    if (s->ahead[operand])
        return moved * (s->n.size > 1 ? DIRECT_FETCHED : DIRECT_LONE_COLUMN) *
               stc_most(1, (double)s->ahead[operand] / (double)(rows.count * cols.count * s->mc * bytes));
    const bool in_pieces = operand == STC_A && !s->staged[STC_A] && rows.count * bytes > 2 * LINE_BYTES;
    const double read = in_pieces ? DIRECT_READ_IN_PIECES : DIRECT_READ;
    const double write = s->streams ? DIRECT_STREAMED : DIRECT_WRITE;
    return moved * (operand == STC_C ? write : read) *
           burst_penalty(operand, bytes, (side[]){rows, cols, {&s->batch, s->mc}}, 3);
}

static double staging_cycles(const stc_step *s, const stc_kernel *kernel) {
    const double depth = (double)s->k.axes->length, rows = (double)(s->m.size * s->mc * s->kc) / depth;
    return turns(rows, kernel->lanes) * depth * DIRECT_STAGING *
           pack_cycles(&s->m, &s->k, STC_A, kernel->element_bytes, kernel->lanes);
}

cost stc_direct_cost(const stc_step *s, const stc_machine *machine) {
    const stc_kernel *kernel = stc_kernel_for(s->isa, s->type[STC_C]);
    const int parts = 1 + stc_is_complex(s->type[STC_C]);
    const stc_tiling tiling = stc_direct_tiling(s->m.size, s->n.size, kernel->lanes, kernel->nr, parts);
    const double down = (double)tiling.down, across = (double)tiling.across, tiles = down * across;
    const double batch = (double)s->batch.size, n = (double)s->n.size, k = (double)s->k.size;
    const double vectors = turns((double)s->m.size, kernel->lanes), k_turns = turns(k, (double)s->kc);
    const double runs = stc_most(k_turns, k / (double)s->k.axes->length);

    const double fmas = stc_most(parts * vectors * n / kernel->isa.fma_per_cycle / KERNEL_EFFICIENCY,
                                 tiles * LEAST_STEP_CYCLES);
    const double load_share = stc_is_amd_avx2(s)       ? AMD_LOAD_SHARE
                              : machine->split_vectors ? SPLIT_LOAD_SHARE
                                                       : 1;
    const double loads =
        (vectors * across * DIRECT_LOAD_CYCLES + parts * n * down * BROADCAST_CYCLES) * load_share;
    const bool is_busy =
        s->ahead[STC_A] && (s->ahead[STC_B] || s->triangle) && parts * vectors * n >= HIDING_SUMS * tiles;
    const double hidden = is_busy ? HIDDEN_LOADS : 0;
    const bool is_short = stc_is_amd_avx2(s) && s->m.size < kernel->lanes;
    const double entry = is_short * (k * across * SHORT_LOAD_CYCLES + k_turns * n * SHORT_STORE_CYCLES) +
                         k * (fmas + loads * (1 - hidden)) + runs * tiles * DIRECT_RUN_CYCLES +
                         k_turns * vectors * n * (DIRECT_STORE_CYCLES + parts - 1);
    const double block =
        DIRECT_BLOCK_CYCLES + tiles * DIRECT_TILE_CYCLES + (s->staged[STC_A] ? staging_cycles(s, kernel) : 0);
    double traffic = 0;
    for (int x = STC_A; x <= STC_C; x++) traffic += x == STC_B && s->triangle ? 0 : traffic_of(s, machine, x);
    const double computed = s->triangle ? (down + 1) / (2 * down) : 1;
    return (cost){batch * entry * computed + turns(batch, (double)s->mc) * k_turns * block, traffic,
                  .fma_cycles = batch * k * fmas * computed * DIRECT_FMA_SHARE};
}
