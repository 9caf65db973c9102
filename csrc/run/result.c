/* The pass over C that stands in for the products which zero blocks skip. */
#include <string.h>

#include "engine/kernel.h"
#include "run/product.h"

enum { ROWS = 2048, COLUMNS = 32, STREAMED_RUN_BYTES = 4096 };

typedef struct {
    const stc_step *step;
    char *c;
    stc_scalar beta;
    int64_t row_tasks, column_tasks;
    bool streams;
    const char *zeros_from; /* see stc_job */
} pass;

/* A real factor leaves the parts apart, as in the kernels. */
#define SCALE(real)                                                                                          \
    for (real *x = (real *)run, re = (real)beta.re, im = (real)beta.im; (char *)x < run + bytes; x++) {      \
        real first = x[0];                                                                                   \
        x[0] *= re;                                                                                          \
        if (im != 0) x[0] -= x[1] * im, x[1] = x[1] * re + first * im, x++;                                  \
    }

static void scale_run(const pass *job, char *run, int64_t bytes) {
    const int type = job->step->type[STC_C];
    const stc_scalar beta = job->beta;
    const bool clears = beta.re == 0 && beta.im == 0;
    if (job->zeros_from && clears) bytes = stc_max(0, stc_min(bytes, job->zeros_from - run));
    if (clears && job->streams && bytes >= STREAMED_RUN_BYTES)
        stc_kernel_for(job->step->isa, type)->stream_zeros(run, bytes);
    else if (clears)
        memset(run, 0, (size_t)bytes);
    else if (stc_real_type(type) == STC_FLOAT32) {
        SCALE(float)
    } else {
        SCALE(double)
    }
}

static void scale_task(void *context, int64_t index, int thread) {
    const pass *job = context;
    const stc_step *step = job->step;
    bool down = stc_least_stride(&step->m, STC_C) <= stc_least_stride(&step->n, STC_C);
    const stc_bundle *inner = down ? &step->m : &step->n, *outer = down ? &step->n : &step->m;
    int64_t i = index % job->row_tasks * ROWS, j = index / job->row_tasks % job->column_tasks * COLUMNS;
    int64_t rows = stc_min(ROWS, inner->size - i), cols = stc_min(COLUMNS, outer->size - j);
    int64_t row[ROWS], col[COLUMNS], bytes = stc_type_bytes(step->type[STC_C]);
    char *c = job->c + stc_offset(&step->batch, STC_C, index / job->row_tasks / job->column_tasks);
    stc_scatter(inner, STC_C, i, rows, row), stc_scatter(outer, STC_C, j, cols, col);
    for (int64_t from = 0, to; from < rows; from = to) {
        for (to = from + 1; to < rows && row[to] - row[to - 1] == bytes;) to++;
        for (j = 0; j < cols; j++) scale_run(job, c + row[from] + col[j], (to - from) * bytes);
    }
}

bool stc_streams_zeros(const stc_step *step, const stc_machine *machine) {
    const int64_t entries = step->batch.size * step->m.size * step->n.size;
    return !machine->slow_streaming && entries > machine->l3 / stc_type_bytes(step->type[STC_C]);
}

void stc_scale(const stc_job *job, const stc_step *step) {
    if (job->beta.re == 1 && job->beta.im == 0) return;
    if (job->zeros_from && job->zeros_from <= job->data[STC_C]) return;
    bool down = stc_least_stride(&step->m, STC_C) <= stc_least_stride(&step->n, STC_C);
    pass all = {step, job->data[STC_C], job->beta, stc_ceil_div(down ? step->m.size : step->n.size, ROWS),
                stc_ceil_div(down ? step->n.size : step->m.size, COLUMNS)};
    all.streams = stc_streams_zeros(step, &job->options->machine), all.zeros_from = job->zeros_from;
    stc_parallel((stc_team){step->threads, job->watch}, step->batch.size * all.row_tasks * all.column_tasks,
                 scale_task, &all);
}
