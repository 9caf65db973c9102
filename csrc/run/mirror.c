/* Completes a Gram product from its lower triangle. */
#include <string.h>

#include "engine/kernel.h"
#include "plan/axes.h"
#include "run/product.h"

enum {
    SIDE = 64,           /* of a block */
    SMALL_SIDE = 16,     /* up to which a matrix goes entry by entry */
    MOST_MATRICES = 256, /* of the batch, in one task */
    TASK_ENTRIES = 4 * SIDE * SIDE,
    RUN_ROWS = 8, /* in a task that copies runs */
};

typedef struct {
    const stc_step *step;
    char *c;
    int64_t row_tasks, matrices;
} mirroring;

/* Lists where a task's matrices start, and returns their count. */
static int64_t find_matrices(const mirroring *job, int64_t index, int64_t starts[MOST_MATRICES]) {
    const int64_t first = index / job->row_tasks * job->matrices;
    const int64_t count = stc_min(job->matrices, job->step->batch.size - first);
    stc_scatter(&job->step->batch, STC_C, first, count, starts);
    return count;
}

static inline void copy_entries(char *c, int64_t (*pairs)[2], int count, size_t bytes) {
#pragma GCC unroll 4
    for (int i = 0; i < count; i++) memcpy(c + pairs[i][1], c + pairs[i][0], bytes);
}

static void small_matrices_task(void *context, int64_t index, int thread) {
    const mirroring *job = context;
    const stc_step *step = job->step;
    const int bytes = stc_type_bytes(step->type[STC_C]);
    int64_t starts[MOST_MATRICES], rows[SMALL_SIDE], cols[SMALL_SIDE], pairs[SMALL_SIDE * SMALL_SIDE / 2][2];
    stc_scatter(&step->m, STC_C, 0, step->m.size, rows), stc_scatter(&step->n, STC_C, 0, step->m.size, cols);
    int count = 0;
    for (int i = 1; i < step->m.size; i++)
        for (int j = 0; j < i; j++)
            pairs[count][0] = rows[i] + cols[j], pairs[count++][1] = rows[j] + cols[i];
    for (int64_t *start = starts, *end = starts + find_matrices(job, index, starts); start < end; start++) {
        if (bytes == 4) copy_entries(job->c + *start, pairs, count, 4);
        if (bytes == 8) copy_entries(job->c + *start, pairs, count, 8);
        if (bytes == 16) copy_entries(job->c + *start, pairs, count, 16);
    }
}

/* A row of blocks, the longest first. */
static void blocks_task(void *context, int64_t index, int thread) {
    const mirroring *job = context;
    const stc_step *step = job->step;
    const stc_kernel *kernel = stc_kernel_for(step->isa, step->type[STC_C]);
    int64_t starts[MOST_MATRICES], offsets[4][SIDE + STC_MAX_LANES];
    uint32_t runs[2][SIDE + 1];
    stc_term halves[2] = {0}, *lower = &halves[0], *upper = &halves[1];
    for (int x = 0; x < 2; x++) {
        halves[x].row =
            (stc_line){.offsets = offsets[x], runs[x], STC_C, kernel->lanes, kernel->element_bytes};
        halves[x].col = (stc_line){.offsets = offsets[2 + x], NULL, STC_C, 0, kernel->element_bytes};
    }
    const int64_t matrices = find_matrices(job, index, starts);
    const int64_t i = (job->row_tasks - 1 - index % job->row_tasks) * SIDE,
                  rows = stc_min(SIDE, step->m.size - i);
    stc_line_set(&lower->row, &step->m, i, rows), stc_line_set(&upper->col, &step->n, i, rows);
    for (int64_t j = 0; j <= i; j += SIDE) {
        const int64_t cols = j < i ? SIDE : rows;
        stc_line_set(&lower->col, &step->n, j, cols), stc_line_set(&upper->row, &step->m, j, cols);
        for (int64_t x = 0; x < matrices; x++) kernel->mirror(job->c + starts[x], lower, upper);
    }
}

/* The same for a few rows of matrices that are neighbours in memory, whose entries go as runs. */
static void runs_task(void *context, int64_t index, int thread) {
    const mirroring *job = context;
    const stc_step *step = job->step;
    const int64_t bytes = stc_type_bytes(step->type[STC_C]);
    int64_t starts[MOST_MATRICES], lengths[MOST_MATRICES], runs = 0, own[2][RUN_ROWS], earlier[2][SIDE];
    for (int64_t x = 0, matrices = find_matrices(job, index, starts); x < matrices; x++)
        if (runs && starts[x] == starts[runs - 1] + lengths[runs - 1])
            lengths[runs - 1] += bytes;
        else
            starts[runs] = starts[x], lengths[runs++] = bytes;
    const int64_t first = (job->row_tasks - 1 - index % job->row_tasks) * RUN_ROWS;
    const int64_t rows = stc_min(RUN_ROWS, step->m.size - first), last = first + rows - 1;
    stc_scatter(&step->m, STC_C, first, rows, own[0]), stc_scatter(&step->n, STC_C, first, rows, own[1]);
    for (int64_t j0 = 0; j0 < last; j0 += SIDE) {
        const int64_t cols = stc_min(SIDE, last - j0);
        stc_scatter(&step->m, STC_C, j0, cols, earlier[0]);
        stc_scatter(&step->n, STC_C, j0, cols, earlier[1]);
        for (int64_t r = 0; r < runs; r++)
            for (int64_t j = 0; j < cols; j++)
                for (int64_t i = stc_max(0, j0 + j + 1 - first); i < rows; i++)
                    memcpy(job->c + starts[r] + earlier[0][j] + own[1][i],
                           job->c + starts[r] + own[0][i] + earlier[1][j], (size_t)lengths[r]);
    }
}

void stc_mirror(const stc_step *step, char *c, stc_watch *watch) {
    const int64_t side = step->m.size;
    mirroring job = {step, c, stc_ceil_div(side, SIDE),
                     stc_max(1, stc_min(MOST_MATRICES, TASK_ENTRIES / side / side))};
    const bool has_runs = stc_run_length(&step->batch, STC_C, stc_type_bytes(step->type[STC_C])) > 1;
    if (has_runs) job.row_tasks = stc_ceil_div(side, RUN_ROWS), job.matrices = MOST_MATRICES;
    const stc_team team = {step->threads, watch};
    const int64_t tasks = stc_ceil_div(step->batch.size, job.matrices) * job.row_tasks;
    stc_parallel(team, tasks,
                 has_runs             ? runs_task
                 : side <= SMALL_SIDE ? small_matrices_task
                                      : blocks_task,
                 &job);
}
