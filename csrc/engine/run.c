/* Runs a step: lays out the workspace, cuts the step into slices and hands each to its route. */
#include <string.h>

#include "engine.h"
#include "loops.h"
#include "strassen.h"

enum { BATCH_CHUNK = STC_MAX_GROUP };

typedef struct {
    stc_slice whole;
    stc_team team;
    stc_scratch *scratch;
} run_job;

static void carve_lanes(const stc_step *step, stc_arena *arena, stc_scratch *scratch) {
    const stc_kernel *kernel = stc_kernel_for(step->isa, step->type[STC_C]);
    int type = step->type[STC_C];
    int64_t column_bytes = stc_round_up(step->mc, kernel->lanes) * kernel->element_bytes;
    for (int x = STC_A; x <= STC_C; x++) {
        scratch->view[x].term->row = stc_carve_line(arena, step->mc, x, kernel->lanes, type);
        scratch->n[x] = stc_carve_line(arena, step->nc, x, 0, type);
    }
    for (int x = STC_A; x <= STC_B; x++) {
        const int64_t columns = step->staged[STC_A] || step->staged[STC_B] ? step->nc * step->kc : 0;
        scratch->view[x].term->col = stc_carve_line(arena, columns, x, 0, type);
        scratch->k[x] = stc_carve_line(arena, stc_min(step->k.size, STC_LANES_K), x, 0, type);
        bool in_place =
            stc_has_stride(&step->m, x, 0, step->m.size, kernel->element_bytes) ||
            (!step->staged[x] && stc_has_stride(&step->m, x, 0, step->m.size, 2 * kernel->element_bytes));
        scratch->packed[x] = stc_carve(arena, in_place ? 0 : columns * (column_bytes + STC_STAGED_GAP));
    }
    scratch->stored = stc_carve(arena, step->k.size > step->kr ? step->nc * column_bytes : 0);
}

/* The rows of A's view hold the places of the staged runs. */
static void carve_lane_tiles(const stc_step *step, stc_arena *arena, stc_scratch *scratch) {
    const int type = step->type[STC_C];
    const int64_t depth = step->staged[STC_A] ? step->k.size : 0;
    const int64_t runs[2] = {step->nc * depth, step->n.size / step->nc * depth};
    for (int x = STC_A; x <= STC_C; x++) scratch->n[x] = stc_carve_line(arena, step->n.size, x, 0, type);
    for (int x = STC_A; x <= STC_B; x++) {
        scratch->k[x] = stc_carve_line(arena, step->k.size, x, 0, type);
        scratch->packed[x] = stc_carve(arena, runs[x] * stc_run_bytes(step, step->mc));
    }
    scratch->view[STC_A].term->row = stc_carve_line(arena, stc_max(runs[0], runs[1]), STC_A, 0, type);
}

static void carve_dot(const stc_step *step, stc_arena *arena, stc_scratch *scratch) {
    const stc_kernel *kernel = stc_kernel_for(step->isa, step->type[STC_C]);
    int type = step->type[STC_C], lanes = kernel->lanes;
    for (int x = STC_A; x <= STC_C; x++) {
        scratch->view[x].term->row =
            stc_carve_line(arena, step->mc, x, step->short_dots && x == STC_C ? lanes : 0, type);
        scratch->n[x] = stc_carve_line(arena, step->nc, x, 0, type);
    }
    scratch->stored =
        stc_carve(arena, stc_round_up(step->mc, kernel->dot_rows) * step->nc * (int64_t)sizeof(stc_scalar));
    if (step->route == STC_DOT_TILES) return; /* which gathers nothing */
    for (int x = STC_A; x <= STC_B; x++) scratch->k[x] = stc_carve_line(arena, step->kc, x, lanes, type);
    scratch->packed[STC_B] = stc_carve(arena, stc_round_up(step->kc, lanes) * stc_type_bytes(type));
}

/* The views' rows stand for entries of the batch. */
static void carve_direct(const stc_step *step, stc_arena *arena, stc_scratch *scratch) {
    const int type = step->type[STC_C];
    for (int x = STC_A; x <= STC_C; x++) {
        scratch->view[x].term->row = stc_carve_line(arena, step->mc, x, 0, type);
        if (x != STC_A) scratch->n[x] = stc_carve_line(arena, step->nc, x, 0, type);
        if (x != STC_C) scratch->k[x] = stc_carve_line(arena, step->kc, x, 0, type);
    }
    const int64_t block_bytes = step->mc * step->m.size * step->nc * stc_type_bytes(type);
    scratch->packed[STC_C] = stc_carve(arena, step->streams ? 64 + block_bytes : 0); /* see open_run */
    if (!step->staged[STC_A]) return;
    const int64_t depth = step->k.axes->length, rows = step->m.size * step->mc * (step->kc / depth);
    scratch->view[STC_A].term->col = stc_carve_line(arena, depth, STC_A, 0, type);
    scratch->packed[STC_A] = stc_carve(arena, depth * (rows * stc_type_bytes(type) + 2 * STC_STAGED_GAP));
}

static stc_scratch *carve(const stc_step *step, stc_arena *arena) {
    stc_scratch unused, *all = stc_carve(arena, step->threads * (int64_t)sizeof *all);
    for (int t = 0; t < step->threads; t++) {
        stc_scratch *scratch = all ? &all[t] : &unused;
        scratch->view[STC_A].fetches_far = scratch->view[STC_B].fetches_far = step->fetches_far;
        scratch->view[STC_A].intel_memory = scratch->view[STC_B].intel_memory = step->intel_memory;
        if (step->route == STC_PACKED) stc_carve_packed(step, t == 0 || !step->shared, arena, scratch);
        if (step->route == STC_LANES) carve_lanes(step, arena, scratch);
        if (step->route == STC_LANE_TILES) carve_lane_tiles(step, arena, scratch);
        if (step->route == STC_DOT || step->route == STC_DOT_TILES) carve_dot(step, arena, scratch);
        if (step->route == STC_DIRECT) carve_direct(step, arena, scratch);
    }
    return all;
}

static void *carve_partials(const stc_step *step, stc_arena *arena) {
    return stc_carve(arena, step->merge ? step->k_parts * step->partial_stride : 0);
}

int64_t stc_workspace_bytes(const stc_step *step) {
    stc_arena arena = {0};
    for (; step; step = step->merge) carve(step, &arena), carve_partials(step, &arena);
    return arena.used;
}

/* Takes the next digit of a task's number as a part of a length. Parts are whole units, and may be empty. */
static int64_t take_part(int64_t *task, int64_t parts, int64_t unit, int64_t *start, int64_t *length) {
    if (parts == 1) return 0;
    int64_t part = *task % parts, units = stc_ceil_div(*length, unit);
    int64_t each = units / parts, spare = units % parts;
    *task /= parts;
    *start = stc_min(*length, (part * each + stc_min(part, spare)) * unit);
    *length = stc_min(*length - *start, (each + (part < spare)) * unit);
    return part;
}

/* What a route's parts are multiples of. */
static stc_sides units_of(const stc_step *step, const stc_kernel *kernel) {
    stc_sides unit = {.m = 1, .n = 1, .k = STC_MAX_LANES};
    if (step->route == STC_PACKED) unit.m = kernel->mr, unit.n = kernel->b_width;
    if (step->route == STC_LANES) unit.m = kernel->lanes;
    if (step->route == STC_LANE_TILES) unit.m = kernel->lanes, unit.n = step->nc;
    if (step->route == STC_DIRECT) unit.k = step->kc;
    return unit;
}

static void slice_task(void *context, int64_t task, int thread) {
    const run_job *job = context;
    const stc_step *step = job->whole.step;
    const stc_kernel *kernel = stc_product_kernel(step);
    stc_team team = {step->shared ? step->threads : 1, job->team.watch};
    stc_scratch *scratch = job->scratch + thread;
    stc_slice slice = job->whole;
    int64_t first = 0, count = step->batch.size;
    const stc_sides unit = units_of(step, kernel);
    take_part(&task, step->m_parts, unit.m, &slice.m0, &slice.m);
    take_part(&task, step->n_parts, unit.n, &slice.n0, &slice.n);
    int64_t k_part = take_part(&task, step->k_parts, unit.k, &slice.k0, &slice.k);
    take_part(&task, step->batch_parts, step->group, &first, &count);
    if (step->triangle && step->merge) /* which reads the skipped tiles too */
        memset(slice.data[STC_C] + k_part * step->partial_stride, 0, (size_t)step->partial_stride);
    if (step->route == STC_DIRECT) {
        slice.first_entry = first, slice.entries = count, slice.data[STC_C] += k_part * step->partial_stride;
        kernel->run_direct(&slice, scratch, team.watch);
        return;
    }

    const int64_t chunk = BATCH_CHUNK / step->group * step->group;
    for (int64_t done = 0; done < count && !stc_stopped(team.watch); done += chunk) {
        int64_t offsets[3][BATCH_CHUNK], entries = stc_min(chunk, count - done);
        for (int x = STC_A; x <= STC_C; x++) stc_scatter(&step->batch, x, first + done, entries, offsets[x]);
        scratch->whole_entry.m = 0;
        for (int64_t entry = 0; entry < entries; entry += slice.entries) {
            if (step->group > 1) {
                const int64_t length = step->batch.axes->length;
                slice.entries =
                    stc_min(stc_min(step->group, entries - entry), length - (first + done + entry) % length);
            }
            const int64_t next = entry + slice.entries;
            for (int x = STC_A; x <= STC_C; x++) slice.data[x] = job->whole.data[x] + offsets[x][entry];
            for (int x = STC_A; x <= STC_B; x++)
                slice.next_entry[x] = next < entries ? offsets[x][next] - offsets[x][entry] : 0;
            slice.data[STC_C] += k_part * step->partial_stride;
            if (step->route == STC_PACKED)
                scratch->whole_entry.m ? stc_repeat_entry(&slice, scratch)
                                       : stc_run_packed(&slice, team, scratch);
            if (step->route == STC_LANES) kernel->run_lanes(&slice, scratch, team.watch);
            if (step->route == STC_LANE_TILES) kernel->run_lane_tiles(&slice, scratch, team.watch);
            if (step->route == STC_DOT)
                (step->short_dots ? kernel->run_short_dots : kernel->run_dot)(&slice, scratch, team.watch);
            if (step->route == STC_DOT_TILES) kernel->run_dot_tiles(&slice, scratch, team.watch);
        }
    }
}

static void run_step(const stc_step *step, const void *a, const void *b, void *c, stc_scalar alpha,
                     stc_scalar beta, stc_arena *arena, stc_watch *watch) {
    static const float single_one[2] = {1, 0};
    static const double double_one[2] = {1, 0};
    if (step->plain_sum)
        b = stc_real_type(step->type[STC_C]) == STC_FLOAT32 ? (void *)single_one : (void *)double_one;
    run_job job = {
        .whole = {step,
                  {(char *)a, (char *)b, c},
                  .m = step->m.size,
                  .n = step->n.size,
                  .k = step->k.size,
                  alpha,
                  beta,
                  .entries = 1},
        .team = {step->shared ? 1 : step->threads, watch},
        .scratch = carve(step, arena),
    };
    if (step->merge) {
        job.whole.data[STC_C] = carve_partials(step, arena);
        job.whole.alpha = (stc_scalar){1, 0}, job.whole.beta = (stc_scalar){0, 0};
    }
    stc_parallel(job.team, step->batch_parts * step->m_parts * step->n_parts * step->k_parts, slice_task,
                 &job);
    if (step->merge) run_step(step->merge, job.whole.data[STC_C], NULL, c, alpha, beta, arena, watch);
}

int stc_run(const stc_step *step, const void *a, const void *b, void *c, stc_scalar alpha, stc_scalar beta,
            stc_watch *watch) {
    stc_arena arena = {stc_workspace_take(step->workspace), 0};
    if (!arena.memory) return STC_NO_MEMORY;
    run_step(step, a, b, c, alpha, beta, &arena, watch);
    stc_workspace_give(arena.memory);
    return atomic_load(&watch->stopped) ? STC_INTERRUPTED : STC_OK;
}
