/* Runs a plan: its nodes in order, a loop's nodes once for each slice, and for each node the first variant
 * that the guard admits and that has its workspace. */
#include <math.h>

#include "engine/engine.h"
#include "system/workspace.h"

typedef struct {
    const stc_plan *plan;
    char *const *data;
    char *intermediates;
    stc_call *call;
    stc_watch watch;
    int last_scan; /* the node at which a call that only scans is done */
    bool done;
} execution;

static const stc_scalar ZERO = {0, 0}, ONE = {1, 0};

static char *data_of(const execution *run, int tensor) {
    int intermediate = tensor - run->plan->operands - 1;
    return intermediate < 0 ? run->data[tensor] : run->intermediates + run->plan->offsets[intermediate];
}

static int admit(execution *run, const stc_choice *choice, char *const data[3], stc_outcome *outcome,
                 uint64_t *admitted) {
    int status = STC_OK;
    for (int x = STC_A; x <= STC_B && !status; x++)
        status = stc_scan(choice->variants, x, data[x], &outcome->found[x], &run->watch);
    outcome->scanned = !status;
    *admitted = 0;
    if (status == STC_NO_MEMORY) outcome->short_of_memory = true, status = STC_OK;
    if (outcome->scanned && run->call->judge(run->call, choice, outcome, admitted)) status = STC_INTERRUPTED;
    stc_watch_take_flags(&run->watch); /* the scan's squares may overflow where the product does not */
    return status;
}

static int run_choice(execution *run, const stc_choice *choice, char *const data[3], stc_scalar alpha,
                      stc_scalar beta, stc_outcome *outcome) {
    stc_watch_step(&run->watch, choice->variants->threads, choice->variants->seconds);
    if (choice->variants->route == STC_CONVERT)
        return stc_convert(choice->variants, data[STC_A], data[STC_C], &run->watch);
    uint64_t admitted = ~(uint64_t)0;
    int status = STC_OK;
    if (choice->scans) {
        outcome->alpha = hypot(alpha.re, alpha.im);
        if ((status = admit(run, choice, data, outcome, &admitted))) return status;
    }
    for (int v = 0; v < choice->runnable; v++) {
        const stc_step *step = &choice->variants[v];
        if (stc_needs_guard(step) && !(admitted >> v & 1)) continue;
        outcome->variant = v;
        if (run->done) return STC_OK;
        status = stc_run(step, data[STC_A], data[STC_B], data[STC_C], alpha, beta, &run->watch);
        if (status != STC_NO_MEMORY) break;
        outcome->short_of_memory = true, run->call->wanted_bytes = step->workspace;
    }
    return status;
}

/* `starts` says where each cut of the node's loop has got to. */
static int run_node(execution *run, int number, const stc_loop *loop, const int64_t *starts) {
    const stc_node *node = &run->plan->nodes[number];
    stc_call *call = run->call;
    bool last = number == run->plan->node_count - 1;
    stc_scalar alpha = last ? call->alpha : ONE, beta = last ? call->beta : ZERO;
    run->done = call->only_scans && number == run->last_scan;
    char *data[3];
    for (int x = STC_A; x <= STC_C; x++) data[x] = data_of(run, node->tensor[x]);
    int ragged = 0;
    for (int cut = 0; loop && cut < loop->cut_count; cut++) {
        const stc_advance *advance = &node->advances[cut];
        if (!starts[cut]) continue;
        for (int x = STC_A; x <= STC_C; x++) data[x] += starts[cut] * advance->stride[x];
        if (loop->cuts[cut].length - starts[cut] < loop->cuts[cut].piece) ragged |= advance->ragged;
        if (advance->accumulates) beta = ONE;
    }
    const stc_choice *choice = &node->choices[ragged];
    char *operands[3] = {data[choice->swapped], data[!choice->swapped], data[STC_C]};
    stc_outcome outcome = {0}, *total = call->outcomes ? &call->outcomes[number] : NULL;
    int64_t start = total ? stc_now_ns() : 0;
    int64_t borrowed = run->watch.borrowed;
    int status = run_choice(run, choice, operands, alpha, beta, &outcome);
    outcome.borrowed = run->watch.borrowed > borrowed;

    int flags = stc_watch_take_flags(&run->watch);
    int last_link = run->plan->nodes[run->plan->node_count - 1].link;
    if (flags & (STC_OVERFLOW | STC_INVALID) && last_link) flags |= STC_OVERFLOW_ON_PATH;
    if (flags & STC_UNDERFLOW && node->link < last_link) flags |= STC_UNDERFLOW_ON_PATH;
    call->flags |= flags;
    if (total) {
        if (!total->runs) *total = outcome; /* the first slice speaks for all */
        total->runs++, total->seconds += (double)(stc_now_ns() - start) * 1e-9;
    }
    return status ? status : stc_stopped(&run->watch) ? STC_INTERRUPTED : STC_OK;
}

static int run_loop(execution *run, int first, const stc_loop *loop) {
    int64_t starts[STC_MAX_AXES] = {0};
    for (int cut = 0; cut < loop->cut_count;) {
        for (int number = first; number < first + loop->nodes; number++) {
            int status = run_node(run, number, loop, starts);
            if (status || run->done) return status;
        }
        for (cut = 0; cut < loop->cut_count; starts[cut++] = 0)
            if ((starts[cut] += loop->cuts[cut].piece) < loop->cuts[cut].length) break;
    }
    return STC_OK;
}

int stc_execute(const stc_plan *plan, char *const *data, stc_call *call) {
    execution run = {.plan = plan, .data = data, .call = call, .last_scan = -1};
    for (int number = 0; call->only_scans && number < plan->node_count; number++)
        if (plan->nodes[number].choices->scans) run.last_scan = number;
    if (call->only_scans && run.last_scan < 0) return STC_OK;
    if (plan->intermediate_bytes && !(run.intermediates = stc_workspace_take(plan->intermediate_bytes))) {
        call->wanted_bytes = plan->intermediate_bytes;
        return STC_NO_MEMORY;
    }
    stc_watch_start(&run.watch, call, plan->cpus);
    int status = STC_OK;
    for (int number = 0; number < plan->node_count && !status && !run.done;) {
        const stc_loop *loop = plan->nodes[number].loop;
        status = loop ? run_loop(&run, number, loop) : run_node(&run, number, NULL, NULL);
        number += loop ? loop->nodes : 1;
    }
    stc_watch_end(&run.watch);
    if (run.intermediates) stc_workspace_give(run.intermediates);
    return status;
}
