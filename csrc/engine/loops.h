/* The outer three of the five loops, for one product (sum of A blocks)(sum of B blocks) that is added
 * to some blocks of C. The inner two are the kernel's. */
#pragma once
#include "kernel.h"
#include "sums.h"

typedef struct {
    const stc_step *step;
    const stc_kernel *kernel;
    int64_t m, n, k; /* of one block */
    stc_sum sum[3];
    const int64_t *next_entry; /* see stc_slice */
    int64_t entries;
} stc_product;

/* One turn of the loops over n and k, which the team's tasks share. */
typedef struct {
    const stc_product *product;
    stc_scratch *scratch;
    int64_t n0, n, k0, k;
    int64_t mc, nc, kc, pack_columns, task_columns, tasks_per_block;
    bool alone;
} stc_turn;

/* The kernel that a step's products run on. */
const stc_kernel *stc_product_kernel(const stc_step *step);

/* Only a leader gets the buffers that a team shares. */
void stc_carve_packed(const stc_step *step, bool leader, stc_arena *arena, stc_scratch *scratch);

/* The scratch's dense matrix in an operand's place. */
stc_sum stc_dense_sum(const stc_product *product, stc_scratch *scratch, int operand, int64_t rows,
                      int64_t cols);

/* `scratch` has an entry for each thread of the team, the leader's first. */
void stc_multiply(const stc_product *product, stc_team team, stc_scratch *scratch);

/* Runs another batch entry on the scratch's `whole_entry`, for which only the addresses change. */
void stc_repeat_entry(const stc_slice *slice, stc_scratch *scratch);
