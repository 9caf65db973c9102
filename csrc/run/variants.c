/* Picks among a step's variants by what the data allows. */
#include <math.h>

#include "run/product.h"

static int admit(const stc_job *job, const stc_choice *choice, uint64_t *admitted) {
    stc_outcome *outcome = job->outcome;
    int status = STC_OK;
    int earlier = stc_watch_take_flags(job->watch); /* of the blocks before this one */
    for (int x = STC_A; x <= STC_B && !status; x++)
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
