/* The routes offer their schedules, the model prices them, and a ranking keeps the fastest few. */
#pragma once
#include "engine/engine.h"
#include "engine/kernel.h"
#include "plan/axes.h"

enum {
    STC_RANKED = 4,
    STC_FEW_STREAMS = 48,      /* that a CPU with `few_streams` follows: timed on Sapphire Rapids */
    STC_ALIASING_BYTES = 1024, /* a stride that leaves L1 only four of its sets */
    STC_L2_WAY_BYTES = 65536,  /* one that leaves L2 only a set or two */
};

typedef struct {
    const stc_options *options;
    int count;
    stc_schedule *best[STC_RANKED + 1]; /* fastest first; the one after the last is spare */
    stc_schedule room[STC_RANKED + 1];
} stc_ranking;

static inline double stc_least(double x, double y) { return x < y ? x : y; }
static inline double stc_most(double x, double y) { return x > y ? x : y; }

/* A route fills in the spare schedule, and offers it. */
static inline stc_schedule *stc_spare(stc_ranking *ranking) { return ranking->best[ranking->count]; }
void stc_offer(stc_ranking *ranking);
bool stc_is_better(const stc_step *step, const stc_step *other, const stc_forced *forced);

/* With `only_likeliest`, each offers one schedule. All are for one thread. */
void stc_offer_packed(stc_ranking *ranking, const stc_problem *problem, bool only_likeliest);
void stc_offer_lanes(stc_ranking *ranking, const stc_problem *problem, bool only_likeliest);
void stc_offer_lane_tiles(stc_ranking *ranking, const stc_problem *problem);
void stc_offer_dot(stc_ranking *ranking, const stc_problem *problem);
void stc_offer_dot_tiles(stc_ranking *ranking, const stc_problem *problem);
void stc_offer_direct(stc_ranking *ranking, const stc_problem *problem);

/* These put a Gram product's triangle on their route, if it fits. The step has only its bundles so far. */
bool stc_fit_dot_triangle(stc_step *step, const stc_machine *machine);
bool stc_fit_direct_triangle(stc_step *step, const stc_machine *machine);

/* Derives the packed route's blocking from the caches, with blocks of k no deeper than `deepest`. */
void stc_set_blocks(stc_step *step, const stc_machine *machine, int64_t deepest);

/* The same for the lanes route. `larger` is A or B. */
void stc_set_lane_blocks(stc_step *step, const stc_machine *machine, int larger);

/* The streams from memory that an operand's matrix makes, if its columns are all read a little at a time.
 * None unless the CPU has `few_streams`. */
int64_t stc_count_streams(const stc_step *step, const stc_machine *machine, int operand);

/* Shares a step's work out among threads. */
void stc_share(stc_step *step, int threads, const stc_machine *machine);

/* Whether the batch's first axis should fall into as many groups for each thread, so that they share none. */
bool stc_wants_even_groups(const stc_step *step, int threads);

/* Whether a step leaves partial sums for another to add up: one for each part of k, or lane. */
bool stc_has_partials(const stc_step *step);

/* Whether most columns of C start within a cache line. */
static inline bool stc_splits_lines(const stc_step *step) {
    return step->n.rank && step->n.axes->stride[STC_C] % 64;
}

/* Whether a step takes runs of its rows as a batch. No other batch has the same B in all entries. */
static inline bool stc_shares_b(const stc_step *step) {
    return step->batch.rank && stc_lacks(&step->batch, STC_B);
}

/* The different ones that an operand has in a step's batch. */
static inline double stc_count_matrices(const stc_step *step, int operand) {
    return operand == STC_B && stc_shares_b(step) ? 1 : (double)step->batch.size;
}

/* Whether the options ask for what only the packed route's whole product has. */
static inline bool stc_wants_one_product(const stc_options *options) {
    return options->algorithm < STC_CLASSICAL || options->forced.strassen || options->forced.structure;
}

/* For how many indices of k on end a streaming route can read both operands where they lie. */
static inline int64_t stc_even_depth(const stc_step *step) {
    const int bytes = stc_type_bytes(step->type[STC_C]);
    return stc_min(stc_even_run(&step->k, STC_A, bytes), stc_even_run(&step->k, STC_B, bytes));
}

/* Whether neighbouring indices of k fall into the same few sets of a cache, in both operands. */
static inline bool stc_is_aliased_along_k(const stc_step *step) {
    return (step->k.axes->stride[STC_A] | step->k.axes->stride[STC_B]) % STC_ALIASING_BYTES == 0;
}

static inline double stc_outputs(const stc_step *step) {
    return (double)step->batch.size * (double)step->m.size * (double)step->n.size;
}

/* The different entries that an operand has in a step. */
static inline double stc_entries_of(const stc_step *step, int operand) {
    double entries = 1;
    const stc_bundle *bundles[] = {&step->batch, &step->m, &step->n, &step->k};
    for (int b = 0; b < 4; b++) entries *= stc_distinct(bundles[b], operand, (double)bundles[b]->size);
    return entries;
}

/* Seconds, with the guard's scan if `guarded`. */
double stc_predict(const stc_step *step, const stc_machine *machine, bool guarded);

/* Seconds on the BLAS route. */
double stc_predict_blas(const stc_step *step, const stc_machine *machine);

double stc_predict_mirror(const stc_step *step, const stc_machine *machine);

/* Seconds to search a step for zero blocks, and to run those, if they leave this share of the work. */
double stc_predict_blocks(const stc_step *step, const stc_machine *machine, double left,
                          double dense_seconds);

/* Seconds to multiply so many pairs of non-zeros one by one, in each entry of the batch. */
double stc_predict_sparse(const stc_step *step, const stc_machine *machine, double products);

enum { STC_ONE_PASS_ROWS = 96 }; /* of a block, past which it pays to pack the large operand too */
/* Whether the larger operand can be scanned and multiplied line by line, where it lies. */
bool stc_allows_one_pass(const stc_step *step);
/* The same time if that is done, or infinity if two passes are as fast. */
double stc_predict_one_pass(const stc_step *step, const stc_machine *machine, double left,
                            double dense_seconds);
