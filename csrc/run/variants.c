/* Picks among a step's variants by what the data allows. */
#include <float.h>
#include <math.h>

#include "run/product.h"
#include "system/blas.h"

static int admit(const stc_job *job, const stc_choice *choice, uint64_t *admitted) {
    stc_outcome *outcome = job->outcome;
    int status = STC_OK;
    int earlier = stc_watch_take_flags(job->watch); /* of the blocks before this one */
    for (int x = STC_A; x <= STC_B && !status && !outcome->weighed; x++)
        status = stc_scan(choice->variants, x, job->data[x], &outcome->found[x], job->watch);
    outcome->scanned = !status, outcome->alpha = hypot(job->alpha.re, job->alpha.im);
    *admitted = 0;
    if (status == STC_NO_MEMORY) outcome->short_of_memory = true, status = STC_OK;
    if (outcome->scanned && job->call->judge(job->call, choice, outcome, admitted)) status = STC_INTERRUPTED;
    stc_reset_flags(job->watch, earlier);
    return status;
}

int stc_run_variants(const stc_job *job, const stc_choice *choice) {
    uint64_t admitted = ~(uint64_t)0;
    int status = choice->scans ? admit(job, choice, &admitted) : STC_OK;
    for (int v = 0; v < choice->runnable && status != STC_INTERRUPTED; v++) {
        const stc_step *step = &choice->variants[v];
        if (stc_needs_guard(step) && !(admitted >> v & 1)) continue;
        job->outcome->variant = v;
        if (job->only_looks) return STC_OK;
        status = stc_run(step, job->data[STC_A], job->data[STC_B], job->data[STC_C], job->alpha, job->beta,
                         job->watch);
        if (status != STC_NO_MEMORY) break;
        job->outcome->short_of_memory = true, job->call->wanted_bytes = step->workspace;
    }
    return status;
}

/* The flags that BLAS's threads raise are lost, so on a path it only gets data that would raise none. */
static bool stays_in_range(const stc_job *job, const stc_step *step) {
    bool single = stc_real_type(step->type[STC_C]) == STC_FLOAT32, scanned = true;
    double least = single ? FLT_MIN / FLT_EPSILON : DBL_MIN / DBL_EPSILON, most = single ? FLT_MAX : DBL_MAX;
    stc_magnitudes found[2];
    int earlier = stc_watch_take_flags(job->watch);
    for (int x = STC_A; x <= STC_B && scanned; x++)
        scanned = !stc_scan(step, x, job->data[x], &found[x], job->watch);
    bool stays =
        scanned && found[STC_A].min_mean * found[STC_B].min_mean > least &&
        sqrt(found[STC_A].max_square) * sqrt(found[STC_B].max_square) * 4 * (double)step->k.size < most;
    stc_reset_flags(job->watch, earlier);
    return stays;
}

int stc_hand_over(const stc_job *job, const stc_choice *choice) {
    const stc_step *step = choice->blas;
    const stc_options *options = job->options;
    int threads = stc_blas_threads() ? stc_blas_threads() : options->cpus;
    bool wins = threads <= options->threads &&
                step->seconds * stc_max(threads, step->threads) < choice->variants->seconds * threads;
    if (!stc_matmul_loops[step->type[STC_C]] || !(wins || options->forced.blas)) return STC_REFUSED;
    if (job->on_path && !stays_in_range(job, step)) return STC_REFUSED;
    int status = job->only_looks ? STC_OK : stc_run_blas(step, job->data, job->alpha, job->beta, job->watch);
    job->outcome->handed_over = status != STC_NO_MEMORY;
    return status == STC_NO_MEMORY ? STC_REFUSED : status;
}
