/* Predicts a step's time, as arithmetic plus memory traffic.
 *
 * This is the paper's performance model, extended to threads, irregular blocks, types, first touch,
 * the guard's scan and the streaming routes. */
#include <math.h>

#include "plan/costs.h"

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

double stc_predict_mirror(const stc_step *s, const stc_machine *machine) {
    const double cycles = (double)s->batch.size * MIRROR_CYCLES + stc_outputs(s) * MIRRORED_ENTRY_CYCLES;
    const double bytes = stc_outputs(s) * stc_type_bytes(s->type[STC_C]);
    const double seconds =
        cycles / machine->cycles + bytes * from_memory(bytes, machine) / machine->memory_bytes;
    return seconds / s->threads + (s->threads > 1) * BARRIER_SECONDS;
}

/* The runs of neighbours in which the search reads one batch entry of an operand. */
static double count_runs(const stc_step *s, int operand) {
    stc_axes room;
    const stc_bundle *rows = operand == STC_A ? &s->m : &s->n;
    const stc_bundle inner = stc_memory_side(s, operand, true, &room);
    const int64_t run = stc_run_length(&inner, operand, stc_type_bytes(s->type[operand]));
    return (double)rows->size * (double)s->k.size / (double)(run > 1 ? run : STRIDED_RUN);
}

/* Blocks save arithmetic, but no traffic: their entries share cache lines with zeros. So each array takes two
 * passes, of which the second may find it in a cache. */
double stc_predict_blocks(const stc_step *s, const stc_machine *machine, double left, double dense_seconds) {
    const double m = (double)s->m.size, n = (double)s->n.size, k = (double)s->k.size;
    const double batch = (double)s->batch.size, entries[3] = {m * k, n * k, m * n};
    double traffic = 0, cycles = 0;
    for (int x = STC_A; x <= STC_C; x++) {
        const double bytes = batch * entries[x] * stc_type_bytes(s->type[x]);
        traffic += bytes * (1 + from_memory(bytes, machine)) * BLOCKS_PASS;
        /* With equal blocks, the root of `left` is the share of entries that they take. */
        if (x != STC_C)
            cycles += batch * (count_runs(s, x) * MARK_CYCLES + sqrt(left) * entries[x] * PICK_CYCLES);
    }
    if (stc_is_like_zen_3(s)) /* Zen 4's clock counts half */
        cycles += batch / (1 + machine->split_vectors) *
                  ((m + n) * k * SCANNED_ENTRY_CYCLES + sqrt(left) * m * n * PUT_CYCLES +
                   (left > 0 ? 1 / sqrt(left) : 1) * BLOCK_ENTRY_CYCLES);
    cycles = (cycles / s->threads + (m + n + k) * NODE_CYCLES) * (machine->slow_moves ? SLOW_MOVES : 1);
    return SEARCH_SECONDS + traffic / machine->memory_bytes / s->threads + cycles / machine->cycles +
           left * dense_seconds;
}

double stc_predict_sparse(const stc_step *s, const stc_machine *machine, double products) {
    const double bytes = (double)s->m.size * (double)s->n.size * stc_type_bytes(s->type[STC_C]);
    const double cycles = products * (SPARSE_CYCLES + SPARSE_MISS_CYCLES * from_memory(bytes, machine));
    return (double)stc_ceil_div(s->batch.size, s->threads) * cycles / machine->cycles;
}

bool stc_allows_one_pass(const stc_step *s) {
    const int large = s->m.size > s->n.size ? STC_A : STC_B;
    return s->batch.size == 1 && s->type[large] == s->type[STC_C] && stc_lies_along_k(s, large);
}

/* The small operand's blocks are read once for every few columns: from L3 on AMD's cores, or else from L2. */
double stc_predict_one_pass(const stc_step *s, const stc_machine *machine, double left,
                            double dense_seconds) {
    const int64_t few = stc_min(s->m.size, s->n.size), many = stc_max(s->m.size, s->n.size);
    const double rows = sqrt(left) * (double)few;
    const double bytes = rows * (double)s->k.size * stc_type_bytes(s->type[STC_C]);
    const bool suits = stc_allows_one_pass(s) && 2 * few <= many && few <= s->k.size &&
                       rows <= STC_ONE_PASS_ROWS &&
                       bytes <= (double)(stc_is_amd(s) ? machine->l3 / 8 : machine->l2 / 2);
    return suits ? ONE_PASS_SHARE * stc_predict_blocks(s, machine, 0, 0) + left * dense_seconds : INFINITY;
}

static cost route_cost(const stc_step *s, const stc_machine *machine) {
    if (s->route == STC_PACKED) return stc_packed_cost(s, machine);
    if (s->route == STC_LANES) return stc_lanes_cost(s, machine);
    if (s->route == STC_LANE_TILES) return stc_lane_tiles_cost(s, machine);
    if (s->route == STC_DOT) return stc_dot_cost(s, machine);
    if (s->route == STC_DOT_TILES) return stc_dot_tiles_cost(s, machine);
    if (s->route == STC_DIRECT) return stc_direct_cost(s, machine);
    return (cost){stc_outputs(s) * CONVERT_CYCLES, stc_outputs(s) * stc_type_bytes(s->type[STC_C])};
}

/* The guard's pass over one operand, behind which nothing hides. Only Zen 4 and 5 were seen to gain by
 * pricing a cache as such. */
static double scan_seconds(const stc_step *s, int operand, const stc_machine *machine) {
    stc_axes room;
    const stc_bundle *rows = operand == STC_A ? &s->m : &s->n, k = stc_in_order(&s->k, operand, &room);
    const stc_bundle *inner = stc_runs_along(rows, &k, operand) ? rows : &k;
    const int bytes = stc_type_bytes(s->type[operand]),
              lanes = stc_kernel_for(s->isa, s->type[operand])->lanes;
    const double entries = (double)s->batch.size * (double)rows->size * (double)k.size;
    const double cycles = entries / lanes * (SCAN_CYCLES + access_cycles(inner, operand, bytes, lanes));
    const double share = stc_is_amd_avx512(s) ? from_memory(entries * bytes, machine) : 1;
    return cycles / machine->cycles + entries * bytes * share / machine->memory_bytes;
}

double stc_predict(const stc_step *s, const stc_machine *machine, bool guarded) {
    double result = stc_outputs(s) * stc_type_bytes(s->type[STC_C]);
    cost work = route_cost(s, machine);
    double fresh = result >= FRESH_FROM_BYTES ? result : 0;
    if (s->workspace > STC_KEPT_BYTES) fresh += (double)s->workspace;
    const double slowdown = s->route == STC_LANES && s->k.size == 1 ? SLOW_PLAIN_LANES : SLOW_MOVES;
    if (machine->slow_moves) work.cycles += (work.cycles - work.fma_cycles) * (slowdown - 1);
    double computing = work.cycles / machine->cycles, waiting = work.memory_bytes / machine->memory_bytes;
    double hidden =
        stc_least(computing, waiting) * (s->route == STC_PACKED ? PACKED_OVERLAP : STREAMING_OVERLAP);
    double seconds = computing + waiting - hidden + fresh / machine->fresh_bytes;
    if (guarded) seconds += scan_seconds(s, STC_A, machine) + !s->triangle * scan_seconds(s, STC_B, machine);
    if (stc_has_partials(s))
        seconds += MERGE_SECONDS * s->threads + (double)s->k_parts * result / machine->memory_bytes;
    return CALL_SECONDS + guarded * GUARD_SECONDS + seconds / s->threads +
           (work.barriers + (s->threads > 1)) * BARRIER_SECONDS;
}
