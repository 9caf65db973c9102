/* The whole C interface. Python fills in a step; C computes C = alpha A B + beta C for it.
 * cffi reads this file too, less its preprocessor lines. Strides and offsets are in bytes. */
#pragma once
#include <stdbool.h>
#include <stdint.h>

enum { STC_A, STC_B, STC_C };
enum { STC_FLOAT32, STC_FLOAT64, STC_COMPLEX64, STC_COMPLEX128 };
enum { STC_PACKED, STC_LANES, STC_DOT };
enum { STC_ABC, STC_AB, STC_NAIVE };
enum { STC_OK, STC_NO_MEMORY, STC_MISALIGNED, STC_INTERRUPTED };
enum { STC_MAX_RANK = 128, STC_MAX_THREADS = 256, STC_MAX_KC = 2048, STC_MAX_DOT_MC = 256 };
enum { STC_MAX_LANES_NC = 256, STC_MAX_LANES_KC = 64 }; /* and their product is at most STC_MAX_KC */
enum { STC_KEPT_BYTES = 0x10000000 };                   /* of workspace, between calls */

typedef struct {
    int64_t length;
    int64_t stride[3]; /* in A, B and C; 0 where the operand lacks the axis */
} stc_axis;

/* Tensor axes that count as one matrix dimension, fastest first. */
typedef struct {
    const stc_axis *axes;
    int rank;
    int64_t size;    /* the product of the lengths */
    int64_t tile[2]; /* unless 0, the first two axes are walked in tiles of this shape */
} stc_bundle;

typedef struct stc_step {
    int isa, route;
    int type[3]; /* the packed route converts A and B to C's type, if that is no narrower */
    stc_bundle batch, m, n, k;
    int64_t mc, nc, kc;
    int64_t ahead[2]; /* lanes route: how far ahead to prefetch in A and in B */

    int variant, levels; /* no levels: classical */
    bool three_real;     /* a complex product in three real ones */
    bool unpacked_b;     /* the kernel reads B where it lies */

    bool plain_sum; /* there is no B; a factor of 1 + 0i in its place would turn Inf into NaN */

    int threads;
    bool shared; /* all threads work on one slice at a time, instead of taking one each */
    int64_t batch_parts, m_parts, n_parts, k_parts;
    /* With a merge, C is a buffer of partial sums, one stride for each part of k, and the merge adds them up.
     */
    const struct stc_step *merge;
    int64_t partial_stride;
} stc_step;

typedef struct {
    double re, im;
} stc_scalar;

/* Asked now and then, on the calling thread, whether to stop. May be NULL. */
typedef int (*stc_poll)(void);

int stc_run(const stc_step *step, const void *a, const void *b, void *c, stc_scalar alpha, stc_scalar beta,
            stc_poll poll);
int64_t stc_workspace_bytes(const stc_step *step);
void stc_release_workspace(void);

/* The extremes, over the rows of A or the columns of B, of statistics of the entries' magnitudes.
 * Real and imaginary parts count as entries of their own. A non-finite entry makes max_square infinite. */
typedef struct {
    double min_mean;
    double max_square;   /* mean square */
    double max_peakness; /* mean square over squared mean */
} stc_magnitudes;

int stc_scan(const stc_step *step, int operand, const void *data, stc_magnitudes *result, stc_poll poll);

/* How many products a Strassen table has, and how many blocks of A, B and C they name in all. */
typedef struct {
    int products, blocks[3];
} stc_counts;

stc_counts stc_count_table(int levels, bool three_real);

/* The scatter vector: the offsets of `count` indices of a bundle, from `start` on. */
void stc_scatter(const stc_bundle *bundle, int operand, int64_t start, int64_t count, int64_t *offsets);

/* The block-scatter vector: for each block of `lanes` offsets, a mask with a bit where a run of
 * adjacent elements starts and a bit where the block ends. A regular block is 1 | 1 << lanes. */
void stc_block_scatter(const int64_t *offsets, int64_t count, int lanes, int element_bytes, uint32_t *runs);

typedef struct {
    const char *name;
    int vector_bytes;
    int tile_vectors, tile_columns; /* the register tile */
    double fma_per_cycle;           /* vector instructions, on a typical core */
    bool usable;                    /* on this CPU and operating system */
} stc_isa;

/* The instruction sets of this build, best first. Past the last, the name is NULL. */
stc_isa stc_describe_isa(int isa);

/* The size of a data cache, or 0 if the system does not tell. */
int64_t stc_cache_bytes(int level);

/* Runs arithmetic on registers alone, to measure the peak. Returns the number of operations. */
double stc_burn(int isa, int type, int threads, int64_t rounds);
