/* Picks among a step's variants by what the data allows. */
#include <float.h>
#include <math.h>
#include <stdlib.h>

#include "plan/axes.h"
#include "run/product.h"
#include "system/blas.h"

static const double SCALING_COST = 0.05; /* of a variant's time, for each level: timed at one, on Zen 3 */

static bool may_run(const stc_choice *choice, int v, uint64_t admitted) {
    return !stc_needs_guard(&choice->variants[v]) || admitted >> v & 1;
}

static const stc_step *first_to_run(const stc_choice *choice, uint64_t admitted) {
    int v = 0;
    while (!may_run(choice, v, admitted)) v++;
    return &choice->variants[v];
}

static bool may_scale(const stc_job *job, const stc_step *step) {
    const int *type = step->type;
    const stc_forced *forced = &job->options->forced;
    return step->batch.size == 1 && !stc_is_complex(type[STC_C]) && type[STC_A] == type[STC_C] &&
           type[STC_B] == type[STC_C] && !job->outcome->weighed && (forced->scaling || !forced->strassen);
}

/* Asks the guard again, about the scaled rows and columns, and keeps the verdict that is faster. */
static int try_scaled(const stc_job *job, const stc_choice *choice, const stc_scaling scaling[2],
                      uint64_t *admitted) {
    stc_outcome *outcome = job->outcome;
    const stc_step *plain = first_to_run(choice, *admitted);
    if (plain == choice->variants) return STC_OK;
    uint64_t more = 0;
    outcome->scaled = true;
    for (int x = STC_A; x <= STC_B; x++) outcome->when_scaled[x] = scaling[x].found;
    if (job->call->judge(job->call, choice, outcome, &more)) return STC_INTERRUPTED;
    const stc_step *scaled = first_to_run(choice, more);
    bool pays = scaled->seconds * (1 + SCALING_COST * stc_max(1, scaled->levels)) < plain->seconds;
    outcome->scaled = scaled < plain && (pays || job->options->forced.scaling);
    if (outcome->scaled) *admitted = more;
    return STC_OK;
}

/* Whether a few rows already show data too sparse or graded for the guard, as more rows only make that worse.
 * It leaves their figures as the reason. */
static bool is_hopeless(const stc_job *job, const stc_step *step) {
    stc_magnitudes *found = job->outcome->found;
    if (!job->options->wanted_growth || job->outcome->weighed) return false;
    for (int x = STC_A; x <= STC_B; x++)
        if (stc_glance(step, x, job->data[x], &found[x], job->watch)) return false;
    return (found[STC_A].max_peakness - 1) * (found[STC_B].max_peakness - 1) >= 1;
}

/* In a Gram product, B's columns are A's rows. */
static int scan_operands(const stc_job *job, const stc_step *step, stc_scaling *scaling) {
    stc_magnitudes *found = job->outcome->found;
    int status = STC_OK;
    for (int x = STC_A; x <= (step->triangle ? STC_A : STC_B) && !status; x++) {
        stc_axes room;
        stc_step sorted = *step;
        sorted.k = stc_in_order(&step->k, x, &room);
        status = stc_scan(&sorted, x, job->data[x], &found[x], scaling ? &scaling[x] : NULL, job->watch);
    }
    if (step->triangle) found[STC_B] = found[STC_A];
    if (step->triangle && scaling) scaling[STC_B] = scaling[STC_A];
    return status;
}

/* `scaling` may be NULL. */
static int admit(const stc_job *job, const stc_choice *choice, stc_scaling *scaling, uint64_t *admitted) {
    stc_outcome *outcome = job->outcome;
    int status = STC_OK;
    int earlier = stc_watch_take_flags(job->watch); /* of the blocks before this one */
    const bool hopeless = is_hopeless(job, choice->variants);
    if (!outcome->weighed && !hopeless) status = scan_operands(job, choice->variants, scaling);
    outcome->scanned = !status, outcome->alpha = hypot(job->alpha.re, job->alpha.im);
    *admitted = 0;
    if (status == STC_NO_MEMORY) outcome->short_of_memory = true, status = STC_OK;
    const bool asks = outcome->scanned && !hopeless;
    if (asks && job->call->judge(job->call, choice, outcome, admitted)) status = STC_INTERRUPTED;
    if (asks && scaling && !status) status = try_scaled(job, choice, scaling, admitted);
    stc_reset_flags(job->watch, earlier);
    return status;
}

static double balance_of(const stc_magnitudes found[2]) {
    return exp2(round((log2(found[STC_B].max_square) - log2(found[STC_A].max_square)) / 2));
}

static int run_admitted(const stc_job *job, const stc_choice *choice, uint64_t admitted,
                        const stc_scaling *scaling) {
    int status = STC_NO_MEMORY;
    for (int v = 0; v < choice->runnable && status == STC_NO_MEMORY; v++) {
        if (!may_run(choice, v, admitted)) continue;
        job->outcome->variant = v;
        if (job->only_looks) return STC_OK;
        const stc_step *step = &choice->variants[v];
        stc_step scaled;
        /* Short of memory, the classical variant runs instead. It may read in place, where nothing scales. */
        const bool scales = job->outcome->scaled && stc_needs_guard(step);
        if (scales || step->paired) scaled = *step, step = &scaled;
        for (int x = STC_A; x <= STC_B && scales; x++) scaled.scales[x] = scaling[x].scales;
        if (step->paired)
            scaled.balance =
                balance_of(job->outcome->scaled ? job->outcome->when_scaled : job->outcome->found);
        status = stc_run(step, job->data[STC_A], job->data[STC_B], job->data[STC_C], job->alpha, job->beta,
                         job->watch);
        if (status == STC_NO_MEMORY)
            job->outcome->short_of_memory = true, job->call->wanted_bytes = step->workspace;
    }
    return status;
}

int stc_run_variants(const stc_job *job, const stc_choice *choice) {
    uint64_t admitted = ~(uint64_t)0;
    job->outcome->scaled = false;
    if (!choice->scans) return run_admitted(job, choice, admitted, NULL);
    const stc_step *step = choice->variants;
    size_t m = (size_t)step->m.size, n = (size_t)step->n.size;
    double *room = may_scale(job, step) ? calloc(m + n, sizeof *room) : NULL;
    stc_scaling scaling[2] = {{(char *)room}, {room ? (char *)(room + m) : NULL}};
    int status = admit(job, choice, room ? scaling : NULL, &admitted);
    if (!status) status = run_admitted(job, choice, admitted, scaling);
    free(room);
    return status;
}

/* The flags that BLAS's threads raise are lost, so on a path it only gets data that would raise none. */
static bool stays_in_range(const stc_job *job, const stc_step *step) {
    bool single = stc_real_type(step->type[STC_C]) == STC_FLOAT32, scanned = true;
    double least = single ? FLT_MIN / FLT_EPSILON : DBL_MIN / DBL_EPSILON, most = single ? FLT_MAX : DBL_MAX;
    stc_magnitudes found[2];
    int earlier = stc_watch_take_flags(job->watch);
    for (int x = STC_A; x <= STC_B && scanned; x++)
        scanned = !stc_scan(step, x, job->data[x], &found[x], NULL, job->watch);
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
