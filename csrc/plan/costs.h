/* What the model's routes have in common: the prices of moving a vector, and of a byte from memory. */
#pragma once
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

static inline double turns(double length, double unit) {
    double exact = length / unit, whole = (double)(int64_t)exact;
    return whole + (whole < exact);
}

/* To move one vector along a bundle: at once, a run at a time, or an element at a time. */
static inline double access_cycles(const stc_bundle *bundle, int operand, int bytes, int lanes) {
    int64_t run = stc_run_length(bundle, operand, bytes);
    if (run >= stc_min(bundle->size, LONG_RUN_VECTORS * lanes) || run % lanes == 0)
        return bundle->size >= lanes ? ACCESS_CYCLES : PARTIAL_CYCLES;
    if (operand != STC_C && bundle->axes->stride[operand] == 2 * bytes && bundle->axes->length >= 4 * lanes &&
        !bundle->tile[0])
        return EVERY_SECOND_CYCLES;
    return ACCESS_CYCLES + stc_least(RUN_CYCLES * (lanes / (double)run + 0.5), GATHER_CYCLES * lanes);
}

/* To pack one vector. */
static inline double pack_cycles(const stc_bundle *rows, const stc_bundle *cols, int operand, int bytes,
                                 int lanes) {
    if (stc_least_stride(rows, operand) <= stc_least_stride(cols, operand))
        return PACK_CYCLES + access_cycles(rows, operand, bytes, lanes);
    if (stc_run_length(cols, operand, 2 * bytes) >= stc_max(lanes, stc_min(cols->size, EVEN_COLUMNS)))
        return SQUARE_CYCLES + SHUFFLE_CYCLES * lanes + EVERY_SECOND_CYCLES;
    int64_t neighbours = stc_run_length(cols, operand, bytes);
    for (int d = 0; d < 2 && d < cols->rank; d++)
        if (cols->axes[d].stride[operand] == bytes) neighbours = stc_max(neighbours, cols->axes[d].length);
    if (stc_is_listed(cols)) neighbours = 0;
    if (neighbours >= lanes) return SQUARE_CYCLES + SHUFFLE_CYCLES * lanes;
    return (ACROSS_CYCLES + GATHER_CYCLES * lanes) *
           (bytes < 16 && neighbours * bytes >= 16 ? SLAB_SHARE : 1);
}

/* To compute one entry of a scatter vector. */
static inline double index_cycles(const stc_bundle *bundle) {
    if (bundle->tile[0]) return TILED_INDEX_CYCLES;
    return INDEX_CYCLES + (bundle->rank > 1 ? CARRY_CYCLES / (double)bundle->axes->length : 0);
}

/* How much slower memory is for coming in short runs, when a block of these sides is read at a time. */
static inline double burst_penalty(int operand, int bytes, const side *sides, int side_count) {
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
static inline double from_memory(double bytes, const stc_machine *machine) {
    double in_l2 = stc_least(1, (double)machine->l2 / 2 / bytes),
           in_l3 = stc_least(1, (double)machine->l3 * L3_SHARE / bytes);
    in_l2 *= in_l2,
        in_l3 = stc_most(in_l2, in_l3 * in_l3); /* an array that does not fit soon evicts itself */
    return in_l2 * FROM_L2 + (in_l3 - in_l2) * (machine->slow_moves ? FROM_SLOW_L3 : FROM_L3) + 1 - in_l3;
}

cost stc_packed_cost(const stc_step *step, const stc_machine *machine);
cost stc_lanes_cost(const stc_step *step, const stc_machine *machine);
cost stc_lane_tiles_cost(const stc_step *step, const stc_machine *machine);
cost stc_dot_cost(const stc_step *step, const stc_machine *machine);
cost stc_dot_tiles_cost(const stc_step *step, const stc_machine *machine);
cost stc_direct_cost(const stc_step *step, const stc_machine *machine);
