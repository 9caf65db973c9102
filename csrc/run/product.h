/* One product on its data, and the ways to run it. */
#pragma once
#include "engine/engine.h"

typedef struct {
    char *data[3];
    stc_scalar alpha, beta;
    const stc_options *options;
    stc_call *call;
    stc_watch *watch;
    stc_outcome *outcome;
    bool on_path;           /* one of several steps, whose flags tell whether the path has lost the result */
    bool only_looks;        /* fills in the outcome, and writes nothing */
    const char *zeros_from; /* unless NULL, C holds zeros from here on, or what beta keeps */
} stc_job;

/* Runs the first variant that the guard admits and that has its workspace. */
int stc_run_variants(const stc_job *job, const stc_choice *choice);

/* Runs the BLAS route. Refuses, with nothing written, if its threads or the data speak against it. */
int stc_hand_over(const stc_job *job, const stc_choice *choice);

/* Runs each block of the product on its own. Refuses, with nothing written, if they would not be faster. */
int stc_run_blocks(const stc_job *job, const stc_choice *choice);

/* The same for a step that stc_allows_one_pass, with beta = 0. If it refuses once it has `searched`, the data
 * is not finite, and C may have been written. */
int stc_run_in_one_pass(const stc_job *job, const stc_step *step);

/* Copies the lower triangle of each matrix of C to the upper one. */
void stc_mirror(const stc_step *step, char *c, stc_watch *watch);

/* Whether C is cleared fastest with stores that bypass the caches. */
bool stc_streams_zeros(const stc_step *step, const stc_machine *machine);

/* C = beta C, in the rows and columns of a step. */
void stc_scale(const stc_job *job, const stc_step *step);
