/* The whole C interface. Python gives an expression and its operands' layouts; C plans it and runs it.
 * cffi reads this file too, less its preprocessor lines. Strides and offsets are in bytes. */
#pragma once
#include <stdbool.h>
#include <stdint.h>

enum { STC_A, STC_B, STC_C };
enum { STC_FLOAT32, STC_FLOAT64, STC_COMPLEX64, STC_COMPLEX128 };
/* What an operand may hold besides. A step of its own converts it. */
enum { STC_BOOL = 4, STC_FLOAT16, STC_INT8, STC_INT16, STC_INT32, STC_INT64 };
enum { STC_UINT8 = 10, STC_UINT16, STC_UINT32, STC_UINT64, STC_OTHER_TYPE };
enum { STC_BYTES_SWAPPED = 16, STC_UNALIGNED = 32 }; /* added to a type */
enum { STC_PACKED, STC_LANES, STC_DOT, STC_DOT_TILES, STC_DIRECT, STC_LANE_TILES, STC_CONVERT, STC_BLAS };
enum { STC_ABC, STC_AB, STC_NAIVE, STC_CLASSICAL, STC_AUTO };
enum { STC_222, STC_323, STC_233, STC_332 }; /* schemes, by their blocks along m, k and n */
enum { STC_DENSE, STC_ZERO_BLOCKS, STC_GRAM };
enum { STC_OK, STC_NO_MEMORY, STC_INTERRUPTED, STC_REFUSED, STC_TOO_LARGE };
enum { STC_OVERFLOW = 1, STC_UNDERFLOW = 2, STC_INVALID = 4 }; /* floating-point flags */
enum { STC_OVERFLOW_ON_PATH = 8, STC_UNDERFLOW_ON_PATH = 16 }; /* that another path might not raise */
enum { STC_MAX_AXES = 64, STC_MAX_RANK = 130, STC_MAX_VARIANTS = 64, STC_MAX_RAGGED = 4 };
enum { STC_MAX_THREADS = 256, STC_MAX_KC = 2048, STC_MAX_DOT_MC = 256 };
enum { STC_MAX_LANES_NC = 256, STC_MAX_LANES_KC = 64 }; /* and their product is at most STC_MAX_KC */
enum { STC_KEPT_BYTES = 0x10000000 };                   /* of memory, between calls */

/* ---- One step: C = alpha A B + beta C ---- */

typedef struct {
    int64_t length;
    int64_t stride[3]; /* in A, B and C; 0 where the operand lacks the axis */
    int label;
} stc_axis;

/* Tensor axes that count as one matrix dimension, fastest first. */
typedef struct {
    const stc_axis *axes;
    int rank;
    int64_t size;             /* the product of the lengths */
    int64_t tile[2];          /* unless 0, the first two axes are walked in tiles of this shape */
    const int64_t *listed[3]; /* a block takes only some indices, and lists their offsets in each operand */
} stc_bundle;

typedef struct stc_step {
    int isa, route;
    int type[3]; /* the packed route converts A and B to C's type, if that is no narrower */
    stc_bundle batch, m, n, k;
    int64_t mc, nc, kc; /* direct takes m whole, and `mc` entries; lane tiles take n in columns of `nc` */
    int64_t kr;         /* lanes route: how much of a block of k is summed at a time */
    int64_t ahead[3];   /* lanes, lane tiles, direct and dots: how far ahead to fetch in each operand */
    bool fetches_far;   /* copies, scans, lanes and unpacked tiles fetch only into L2 */
    bool is_near;       /* all three fit in L3, from which Zen 3 and 4 stream faster with no fetches */
    bool intel_memory;  /* sets streams, fetches and groups as was timed on cores with `few_streams` */
    bool split_vectors; /* see stc_isa */
    bool staged[2];     /* lanes, lane tiles, direct and short dots: a block of A or B is copied first */
    bool far_apart;     /* lanes take indices of k that lie far apart, each a stream in memory's order */
    bool flat_rows;     /* the lanes route reads short rows that follow each other along k as whole vectors */
    bool row_by_row;    /* the dot route reads one row of its operands at a time */
    bool more_dots;     /* or else more than usual, as so many streams from memory */
    int64_t short_dots; /* unless 0, it takes a vector's worth at a time, within runs of so many */

    int variant, levels; /* no levels: classical */
    int scheme;          /* any but Strassen's has one level */
    bool three_real;     /* a complex product in three real ones */
    bool paired;         /* half the rows take two steps of k in one multiplication: see kernels/paired.h */
    bool unpacked_a;     /* the kernel reads A where it lies, a tile's rows at a time */
    bool unpacked_b;     /* the same for B, a tile's columns at a time */
    int64_t group;       /* of batch entries, along the first axis, that take each block in turn */
    bool fetches[3];     /* an operand is beyond the caches, so the kernel prefetches it as it computes */
    bool in_order[2];    /* it is beyond them too, but packing reads it in the order of memory instead */
    bool streams;        /* C is written once and is too large to stay in cache, so stores bypass it */

    /* Set for one run: powers of two, in C's type, that bring the rows of A and the columns of B to one size.
     */
    const char *scales[2];
    double balance; /* the same for a paired step: the power of two that brings A to the size of B */

    /* Unless 0, m lists some rows of whole columns of so many bytes, and the step clears the other rows. */
    int64_t cleared_bytes;

    bool triangle; /* tiles that lie wholly above the diagonal of C are skipped */

    bool plain_sum; /* there is no B; a factor of 1 + 0i in its place would turn Inf into NaN */

    int threads;
    bool shared; /* all threads work on one slice at a time, instead of taking one each */
    int64_t batch_parts, m_parts, n_parts, k_parts;
    /* With a merge, C is a buffer of partial sums, one stride for each part of k, and the merge adds them up.
     */
    const struct stc_step *merge;
    int64_t partial_stride;

    double seconds;    /* by the model */
    int64_t workspace; /* bytes, with the merge's */
} stc_step;

typedef struct {
    double re, im;
} stc_scalar;

/* ---- Planning ---- */

typedef struct {
    int isa;
    int64_t l1, l2, l3;
    double cycles, memory_bytes, fresh_bytes, blas_flops;        /* what one core does in a second */
    bool slow_moves, slow_streaming, few_streams, split_vectors; /* see stc_isa */
} stc_machine;

/* Switches that force a code path, for tests. All zero leaves the choice to the model. */
typedef struct {
    bool strassen;   /* ranks Strassen first at any size */
    bool structure;  /* searches for zero blocks at any size, and takes all that it finds */
    bool one_pass;   /* and finds them in one pass, where the operands' layout allows */
    int sparse;      /* takes non-zeros one by one wherever they can be listed, or if below 0, nowhere */
    bool threads;    /* uses every thread on any work */
    bool three_real; /* leaves "auto" only variants with three real products */
    bool paired;     /* and only paired ones, on any CPU, where `strassen` alone leaves none */
    bool scaling;    /* scales wherever that admits an earlier variant, which `strassen` alone never does */
    int variants;    /* a mask of those left to "auto", with bit 3 * levels + variant */
    int scheme;      /* unless Strassen's, the only one left to "auto" */
    int routes;      /* a mask of the routes to favour */
    bool blas;       /* hands every product over */
    bool unpacked_a, unpacked_b; /* among packed ones, favours those that read this operand in place */
    bool grouped;                /* and those that take the batch in groups */
    bool runs;                   /* or runs of rows as a batch */
} stc_forced;

typedef struct {
    stc_machine machine;
    int algorithm, levels; /* no levels: the model picks */
    bool structure;        /* skips zero blocks, and half of a Gram product */
    int threads, cpus;
    int affinity; /* the count of stc_affinity that `cpus` came from */
    /* Offers shorter blocks of k until stc_error_growth is below this. 0 if the guard admits any spread. */
    double wanted_growth;
    stc_forced forced;
} stc_options;

/* The variants of one step, in the order to try them. Those after `runnable` are only for `explain`. */
typedef struct stc_choice {
    const stc_step *variants;
    int count, runnable;
    bool scans;            /* the guard must see the data first */
    bool swapped;          /* the step's second operand is A */
    const stc_step *whole; /* if a search for zero blocks may pay: a classical variant that writes C itself */
    const stc_step *mirror;        /* C's layout, if A and B lie alike and C is then mirrored */
    const struct stc_choice *gram; /* for the lower triangle alone, if that is faster */
    const stc_step *blas;          /* if NumPy's BLAS would be faster than any variant */
    int64_t sizes[4];              /* batch, m, n and k, as the caller wrote the step */
} stc_choice;

/* One label of a loop, which takes it a piece at a time. */
typedef struct {
    int label;
    int64_t length, piece;
} stc_cut;

/* Runs some nodes once for every combination of pieces. */
typedef struct {
    int nodes, cut_count;
    stc_cut cuts[STC_MAX_AXES];
} stc_loop;

/* How one cut bears on one node. */
typedef struct {
    int64_t stride[3]; /* in its operands and its result, if they outlive the loop */
    int ragged;        /* its bit in the index of `choices` when the last piece is short */
    bool accumulates;  /* later pieces add to the result */
} stc_advance;

typedef struct {
    int link;      /* which of the expression's steps it serves */
    int tensor[3]; /* two operands and the result */
    const stc_choice *choices;
    const stc_loop *loop; /* that starts here */
    const stc_advance *advances;
} stc_node;

/* Tensors are numbered: the operands, the result, and then the intermediates. */
typedef struct stc_plan {
    int operands, node_count;
    bool is_buffered; /* the last node only copies the result into the layout that was asked for */
    const stc_node *nodes;
    const int64_t *offsets; /* of each intermediate, in one block of `intermediate_bytes` */
    int64_t intermediate_bytes;
    int type, rank; /* of the result */
    int64_t *shape, *strides;
    double seconds;
    stc_options options;
    struct stc_chunk *memory;
} stc_plan;

/* `expression` is a list of whole numbers, with labels counted from 0 and each link's result numbered
 * after the operands and the links before it:
 *
 *     labels, operands, links, loops, strict, ordered
 *     for each operand: rank, labels
 *     for each link:    first input, second input or -1, rank, labels
 *     for each loop:    first link, links, cuts, and a label and a piece for each cut
 *     if ordered:       the result's axes, fastest first
 *
 * `layouts` has a type, a rank, the lengths and the strides of each operand, and then of `out` if
 * `has_out`. A `type` below 0 promotes the operands'. Refuses lengths of 0, lengths that disagree, and,
 * if strict, a summed label that is broadcast. */
int stc_make_plan(const int64_t *expression, const int64_t *layouts, bool has_out, int type,
                  const stc_options *options, stc_plan **plan);
void stc_free_plan(stc_plan *plan);

/* A variant's rounding error over k eps, on data of spread 1. See guard.py. */
double stc_error_growth(const stc_step *step);

/* ---- Running ---- */

/* The extremes, over the rows of A or the columns of B, of statistics of the entries' magnitudes.
 * Real and imaginary parts count as entries of their own. A non-finite entry makes max_square infinite. */
typedef struct {
    double min_mean;
    double max_square;   /* mean square */
    double max_peakness; /* mean square over squared mean */
} stc_magnitudes;

/* What a node did. */
typedef struct {
    int64_t runs;
    double seconds;
    int variant;
    bool short_of_memory, scanned;
    bool borrowed;    /* OpenBLAS's threads */
    bool handed_over; /* to BLAS */
    bool searched;    /* the search for zero blocks went on to its scan */
    bool in_one_pass; /* and multiplied as it went */
    bool one_by_one;  /* or multiplied the non-zeros so */
    bool weighed;     /* the search for zero blocks has filled in `found`, so the guard reads nothing */
    bool mirrored;    /* one triangle of C was copied over the other */
    bool scaled;      /* by stc_step's `scales` */
    stc_magnitudes found[2], when_scaled[2];
    double alpha; /* its magnitude */
    int structure;
    int64_t blocks, strassen_blocks;
    double skipped; /* the share of the multiplications */
} stc_outcome;

/* Both callbacks run on the calling thread. */
typedef struct stc_call {
    stc_scalar alpha, beta;
    int (*poll)(struct stc_call *); /* asked now and then whether to stop; may be NULL */
    /* The guard's policy: sets a bit for each variant that may run. Returns whether to stop. */
    int (*judge)(struct stc_call *, const stc_choice *, const stc_outcome *, uint64_t *admitted);
    stc_outcome *outcomes;  /* one for each node, zeroed; may be NULL */
    bool only_scans;        /* computes no more than the guard must see, and never the result */
    const char *zeros_from; /* unless NULL, the result's pages are new from here on, and hold zeros */
    int flags;              /* set by the call */
    int64_t wanted_bytes;   /* set with STC_NO_MEMORY */
} stc_call;

/* `data` has the operands and then the result, in the plan's layouts. */
int stc_execute(const stc_plan *plan, char *const *data, stc_call *call);
/* Where a node's two operands lie, or NULL for an intermediate. */
void stc_find_operands(const stc_plan *plan, int node, char *const *data, const char **found);
void stc_release_workspace(void);
void stc_prefer_huge_pages(uintptr_t start, int64_t bytes);

/* ---- Facts ---- */

typedef struct {
    int levels, scheme;
    bool three_real;
} stc_table;

/* How many products a table has, and how many blocks of A, B and C they name in all. */
typedef struct {
    int products, blocks[3];
} stc_counts;

stc_counts stc_count_table(stc_table table);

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
    bool slow_moves;     /* this CPU moves such vectors slowly beside its FMAs, as Intel's do with AVX-512 */
    bool slow_streaming; /* and gains nothing by storing them past the caches, or has not been timed */
    bool few_streams;    /* it reads memory fast only in a few dozen streams, whatever it is asked to fetch */
    bool split_vectors;  /* it takes such a vector in two halves, as Zen 4 does with AVX-512 */
} stc_isa;

/* The instruction sets of this build, best first. Past the last, the name is NULL. */
stc_isa stc_describe_isa(int isa);

/* The size of a data cache, or 0 if the system does not tell. */
int64_t stc_cache_bytes(int level);

/* How many CPUs this thread's work may run on, or 0 if the system does not tell. */
int stc_affinity(void);

/* The threads that NumPy's BLAS would use now, or 0 if it is neither OpenBLAS nor MKL. */
int stc_blas_threads(void);

/* Runs arithmetic on registers alone, to measure the peak. Returns the number of operations. */
double stc_burn(int isa, int type, int threads, int64_t rounds);
