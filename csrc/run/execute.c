/* Runs a plan: its nodes in order, and a loop's nodes once for each slice. */
#include "run/product.h"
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

static int run_choice(const stc_job *job, const stc_choice *choice) {
    char *const *data = job->data;
    stc_watch_step(job->watch, choice->variants->threads, choice->variants->seconds);
    if (choice->variants->route == STC_CONVERT)
        return stc_convert(choice->variants, data[STC_A], data[STC_C], job->watch);
    const bool mirrors =
        choice->mirror && data[STC_A] == data[STC_B] && job->beta.re == 0 && job->beta.im == 0;
    const bool gram = mirrors && choice->gram;
    int status = choice->whole ? stc_run_blocks(job, choice) : STC_REFUSED;
    /* BLAS skips a triangle only in a matrix. */
    bool suits_blas = choice->blas && (!gram || stc_is_matrix(choice->blas, STC_A) ||
                                       choice->blas->seconds < choice->gram->variants->seconds);
    if (status == STC_REFUSED && suits_blas) status = stc_hand_over(job, choice);
    if (status == STC_REFUSED && !gram) {
        status = stc_run_variants(job, choice);
    } else if (status == STC_REFUSED) {
        double side = (double)choice->mirror->m.size;
        job->outcome->structure = STC_GRAM, job->outcome->skipped = (side - 1) / (2 * side);
        status = stc_run_variants(job, choice->gram);
    } else {
        job->outcome->variant = choice->runnable - 1; /* the classical one */
    }
    job->outcome->mirrored = mirrors;
    if (mirrors && !status && !job->only_looks) stc_mirror(choice->mirror, data[STC_C], job->watch);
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
    stc_outcome outcome = {0}, *total = call->outcomes ? &call->outcomes[number] : NULL;
    int64_t start = total ? stc_now_ns() : 0, borrowed = run->watch.borrowed;
    int last_link = run->plan->nodes[run->plan->node_count - 1].link;
    stc_job job = {{data[choice->swapped], data[!choice->swapped], data[STC_C]},
                   alpha,
                   beta,
                   &run->plan->options,
                   call,
                   &run->watch,
                   &outcome,
                   last_link > 0,
                   run->done,
                   last ? call->zeros_from : NULL};
    int status = run_choice(&job, choice);
    outcome.borrowed = run->watch.borrowed > borrowed;

    int flags = stc_watch_take_flags(&run->watch);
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

/* Whether what a node does depends on its operands' values or addresses. */
static bool reads_data(const stc_plan *plan, char *const *data, const stc_node *node) {
    bool given = node->tensor[STC_A] < plan->operands && node->tensor[STC_B] < plan->operands;
    bool gram = node->choices->mirror && given && data[node->tensor[STC_A]] == data[node->tensor[STC_B]];
    return node->choices->scans || node->choices->whole || node->choices->blas || gram;
}

void stc_find_operands(const stc_plan *plan, int node, char *const *data, const char **found) {
    const int *tensor = plan->nodes[node].tensor;
    for (int x = STC_A; x <= STC_B; x++) found[x] = tensor[x] < plan->operands ? data[tensor[x]] : NULL;
}

int stc_execute(const stc_plan *plan, char *const *data, stc_call *call) {
    execution run = {.plan = plan, .data = data, .call = call, .last_scan = -1};
    for (int number = 0; call->only_scans && number < plan->node_count; number++)
        if (reads_data(plan, data, &plan->nodes[number])) run.last_scan = number;
    if (call->only_scans && run.last_scan < 0) return STC_OK;
    char *block = NULL;
    if (plan->intermediate_bytes) {
        if (!(block = stc_workspace_take(plan->intermediate_bytes + STC_MOST_SHIFT))) {
            call->wanted_bytes = plan->intermediate_bytes;
            return STC_NO_MEMORY;
        }
        const char *operands[2];
        stc_find_operands(plan, 0, data, operands);
        run.intermediates = block + stc_shift_from(block + *plan->offsets, operands);
    }
    stc_watch_start(&run.watch, call, plan->options.cpus);
    int status = STC_OK;
    for (int number = 0; number < plan->node_count && !status && !run.done;) {
        const stc_loop *loop = plan->nodes[number].loop;
        status = loop ? run_loop(&run, number, loop) : run_node(&run, number, NULL, NULL);
        number += loop ? loop->nodes : 1;
    }
    stc_watch_end(&run.watch);
    if (block) stc_workspace_give(block);
    return status;
}
