/* The guard's one pass over an operand. guard.py draws the conclusions. */
#include <math.h>
#include <string.h>

#include "engine.h"
#include "kernel.h"
#include "system/workspace.h"

enum {
    LONG_SIDE = STC_SCAN_RUN, /* of a block, along memory */
    SHORT_SIDE = 64,
    GLANCED_ROWS = 8,
};

typedef struct {
    stc_view view;
    double *sums, *squares;
    stc_magnitudes found, when_scaled;
} scanner;

typedef struct {
    const stc_step *step;
    int operand;
    const char *data;
    const stc_bundle *rows;
    bool along_rows; /* memory runs from row to row, and not along k */
    int64_t task_rows, tasks_per_entry;
    scanner *scanners;
    stc_watch *watch;
    char *scales;
} scan_job;

static void merge(stc_magnitudes *into, stc_magnitudes more) {
    if (!(more.max_square < INFINITY)) more.max_square = INFINITY;
    if (!(more.max_peakness < INFINITY)) more.max_peakness = INFINITY;
    if (more.min_mean < into->min_mean) into->min_mean = more.min_mean;
    if (more.max_square > into->max_square) into->max_square = more.max_square;
    if (more.max_peakness > into->max_peakness) into->max_peakness = more.max_peakness;
}

void stc_include_row(stc_magnitudes *into, const stc_step *step, int operand, double sum, double squares) {
    double entries = (double)step->k.size * (1 + stc_is_complex(step->type[operand]));
    double mean = sum / entries, square = squares / entries;
    merge(into, (stc_magnitudes){mean, square, square / (mean * mean)});
}

/* Stores the power of two that brings a row's mean square between 1/2 and 2, and returns it. */
static double store_scale(const scan_job *job, int64_t row, double squares) {
    double square = squares / (double)job->step->k.size, scale = 1;
    if (square > 0 && square < INFINITY) scale = ldexp(1, -(int)ceil(ilogb(square) / 2.0));
    if (job->step->type[STC_C] == STC_FLOAT32)
        ((float *)job->scales)[row] = (float)scale;
    else
        ((double *)job->scales)[row] = scale;
    return scale;
}

static void scan_task(void *context, int64_t index, int thread) {
    const scan_job *job = context;
    const stc_step *step = job->step;
    const stc_kernel *kernel = stc_kernel_for(step->isa, step->type[job->operand]);
    scanner *mine = &job->scanners[thread];
    stc_term *block = mine->view.term;
    int64_t first = index % job->tasks_per_entry * job->task_rows;
    int64_t rows = stc_min(job->task_rows, job->rows->size - first);
    int64_t depth = job->along_rows ? SHORT_SIDE : LONG_SIDE;

    mine->view.data =
        (char *)job->data + stc_offset(&step->batch, job->operand, index / job->tasks_per_entry);
    memset(mine->sums, 0, (size_t)rows * sizeof(double));
    memset(mine->squares, 0, (size_t)rows * sizeof(double));
    stc_line_set(job->along_rows ? &block->row : &block->col, job->rows, first, rows);
    for (int64_t p = 0; p < step->k.size && !stc_stopped(job->watch); p += depth) {
        stc_line_set(job->along_rows ? &block->col : &block->row, &step->k, p,
                     stc_min(depth, step->k.size - p));
        kernel->add_magnitudes(&mine->view, job->along_rows, mine->sums, mine->squares);
    }
    for (int64_t i = 0; i < rows; i++) {
        double sum = mine->sums[i], squares = mine->squares[i];
        stc_include_row(&mine->found, step, job->operand, sum, squares);
        if (!job->scales) continue;
        double scale = store_scale(job, first + i, squares);
        stc_include_row(&mine->when_scaled, step, job->operand, sum * scale, squares * scale * scale);
    }
}

static scanner *carve(const stc_step *step, int operand, stc_arena *arena) {
    int type = step->type[operand], lanes = stc_kernel_for(step->isa, type)->lanes;
    scanner unused, *all = stc_carve(arena, step->threads * (int64_t)sizeof *all);
    for (int t = 0; t < step->threads; t++) {
        scanner *one = all ? &all[t] : &unused;
        one->view.term->row = stc_carve_line(arena, LONG_SIDE, operand, lanes, type);
        one->view.term->col = stc_carve_line(arena, SHORT_SIDE, operand, 0, type);
        one->sums = stc_carve(arena, LONG_SIDE * sizeof(double));
        one->squares = stc_carve(arena, LONG_SIDE * sizeof(double));
        one->found = one->when_scaled = STC_NO_ROWS;
    }
    return all;
}

int stc_scan(const stc_step *step, int operand, const void *data, stc_magnitudes *result,
             stc_scaling *scaling, stc_watch *watch) {
    stc_arena arena = {0};
    carve(step, operand, &arena);
    arena = (stc_arena){stc_workspace_take(arena.used), 0};
    if (!arena.memory) return STC_NO_MEMORY;

    scan_job job = {step, operand, data, operand == STC_A ? &step->m : &step->n, .watch = watch};
    job.scanners = carve(step, operand, &arena), job.scales = scaling ? scaling->scales : NULL;
    job.along_rows = stc_runs_along(job.rows, &step->k, operand);
    int64_t tasks =
        stc_round_up(stc_ceil_div(job.rows->size, job.along_rows ? LONG_SIDE : SHORT_SIDE), step->threads);
    job.task_rows = stc_round_up(stc_ceil_div(job.rows->size, tasks), STC_MAX_LANES);
    job.tasks_per_entry = stc_ceil_div(job.rows->size, job.task_rows);
    stc_parallel((stc_team){step->threads, watch}, step->batch.size * job.tasks_per_entry, scan_task, &job);

    scanner *all = job.scanners;
    for (int t = 1; t < step->threads; t++)
        merge(&all->found, all[t].found), merge(&all->when_scaled, all[t].when_scaled);
    *result = all->found;
    if (scaling) scaling->found = all->when_scaled;
    stc_workspace_give(arena.memory);
    return atomic_load(&watch->stopped) ? STC_INTERRUPTED : STC_OK;
}

int stc_glance(const stc_step *step, int operand, const void *data, stc_magnitudes *result,
               stc_watch *watch) {
    stc_step few = *step;
    stc_bundle *rows = operand == STC_A ? &few.m : &few.n;
    rows->size = stc_min(rows->size, GLANCED_ROWS), few.batch.size = few.threads = 1;
    return stc_scan(&few, operand, data, result, NULL, watch);
}
