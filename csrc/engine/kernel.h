/* What the drivers ask of a kernel. kernels/kernel.c supplies it once per instruction set and type. */
#pragma once
#include <stdlib.h>

#include "system/pool.h"
#include "scatter.h"

/* Where packing puts entry (i, p): in panel i / width, at index p * width + i % width. */
typedef struct {
    char *data;
    int64_t width, panel_bytes;
    bool with_rotated; /* 1m method: each column is followed by i times itself */
    bool from_cache;   /* the source is small, or fetched by the kernel or by the CPU itself */
} stc_panels;

/* Batch entries that are packed together, `stride` apart in the operand and `room` apart once packed. */
typedef struct {
    int64_t entries, stride, room;
} stc_group;

/* The product of a packed block of A with some columns of B. */
typedef struct {
    int64_t m, n, k;
    stc_panels a, b;
    const stc_view *unpacked_a;         /* unless NULL, `a` is only room for one panel of it */
    const stc_view *unpacked_b;         /* stands in for `b`, unless NULL */
    int64_t next_block;                 /* how far on the unpacked operand's next block lies */
    const stc_view *c;                  /* takes the product; if NULL, `stored` does */
    char *stored;                       /* M, tile by tile */
    bool resume;                        /* start from `stored`, not from zero */
    int64_t skew;                       /* column j needs no row above j + skew */
    bool has_b_near;                    /* B needs no fetching */
    bool fetches_a, fetches_c, streams; /* see stc_step */
    const int64_t *wanted;              /* addresses of cache lines to fetch meanwhile; at least one */
    int64_t wanted_count;
    double unbalance; /* undoes the step's `balance` */
} stc_block;

/* A dense matrix that holds some rows of C, and the stretch of each column that they go to among zeros. */
typedef struct {
    const char *from;
    int64_t m, n, column_bytes;
    char *c;
    const int64_t *rows, *cols; /* offsets in C; those of the rows ascend */
    int64_t top, end;
    bool streams;
} stc_spread;

/* One task's share of a step, for one batch entry or one group of them. */
typedef struct {
    const stc_step *step;
    char *data[3];
    int64_t m0, m, n0, n, k0, k; /* starts and lengths */
    stc_scalar alpha, beta;
    int64_t next_entry[2]; /* how far on A's and B's next batch entry lies, or 0 */
    int64_t entries;       /* along the batch's first axis; the direct route takes any */
    int64_t first_entry;   /* of that route, whose `data` is the whole batch's */
} stc_slice;

/* One thread's workspace. */
typedef struct {
    stc_view view[3];
    stc_view gathered;   /* stands in for C while a group's entries are computed */
    stc_line n[3], k[2]; /* of the streaming routes */
    char *packed[3], *wide_b, *stored, *dense[3];
    stc_axis dense_axes[3][2];
    stc_bundle dense_bundles[3][2];
    int64_t *wanted;
    bool fetched[2];       /* the last block listed all of this operand's next one */
    int64_t packed_block;  /* which block of A `packed` holds */
    int64_t wanted_of_a;   /* lines, which come before B's in `wanted` */
    stc_block whole_entry; /* if the last batch entry was one small block; otherwise its m is 0 */
} stc_scratch;

/* Whether so many columns fill at least half of the memory from one row to the next. */
static inline bool stc_rows_follow(int64_t stride, double columns, int bytes) {
    return (double)llabs(stride) <= 2 * columns * bytes;
}

enum { STC_LONG_RUN_BYTES = 2048 }; /* memory is fast from about here on */
enum { STC_L1_WAY_BYTES = 4096 };   /* addresses so far apart share a set of L1 */
enum { STC_FAR_FACTOR = 4 };        /* on the distance of a fetch, in a step that `fetches_far` */

enum { STC_MAX_GROUP = 64 };     /* batch entries */
enum { STC_THIN_SIDE = 16 };     /* up to here, a product has too little arithmetic to hide its reads */
enum { STC_SHALLOW_K = 32 };     /* up to here, a tile takes less time to compute than to write */
enum { STC_STREAMED_K = 16 };    /* up to here, it pays to stream long columns of C from a buffer */
enum { STC_SHORT_TILE_K = 128 }; /* up to here, the work of fetching C shows beside a tile's arithmetic */
enum { STC_LANE_VECTORS = 4 };   /* of sums that the lanes route keeps in registers */
enum { STC_LANE_STREAMS = 4 };   /* indices of k that it reads side by side */
enum { STC_FLAT_WIDTH = 8 };     /* of the rows that it reads as whole vectors, at most */
enum { STC_LANES_K = 512 };      /* the lanes route takes this much of k's scatter vector at a time */
enum { STC_STAGED_GAP = 64 };    /* bytes after a staged column, where those would crowd a few sets of L1 */
enum { STC_DOT_LONG_RUN = 64 };  /* from here on, the dot route ends its stretches of k where an axis ends */
enum { STC_DOT_COLUMNS = 3 };    /* of a tile of dots, at most */
enum { STC_DOT_RUNS = 32 };      /* of memory, in such a tile's block of k */
enum { STC_POLLED_BLOCKS = 64 }; /* small ones between two looks at the clock, which take as long as one */
enum { STC_SCAN_RUN = 2048 };    /* the most that a scan sums in the operand's own precision */

typedef struct {
    stc_isa isa;
    bool (*usable)(void);
    int lanes, mr, nr, b_width; /* in elements; a panel of B may hold more than one tile's columns */
    int element_bytes, dot_rows;
    void (*pack)(const stc_view *from, const stc_panels *to);
    void (*pack_group)(const stc_view *from, const stc_panels *to, const stc_group *group); /* a plain copy */
    void (*unpack)(const stc_view *to, const stc_panels *from); /* of one panel, into one term */
    void (*unpack_group)(const stc_view *to, const stc_view *gathered, const stc_group *group);
    void (*stream_zeros)(char *run, int64_t bytes); /* past the caches */
    void (*multiply)(const stc_block *block);
    /* Of a paired kernel: these ready packed panels for it. */
    void (*pair_rows)(const stc_panels *a, int64_t m, int64_t k, double balance);
    void (*pair_columns)(const stc_panels *wide, const stc_panels *b, int64_t n, int64_t k);
    void (*run_lanes)(const stc_slice *slice, stc_scratch *scratch, stc_watch *watch);
    void (*run_lane_tiles)(const stc_slice *slice, stc_scratch *scratch, stc_watch *watch);
    void (*run_dot)(const stc_slice *slice, stc_scratch *scratch, stc_watch *watch);
    void (*run_short_dots)(const stc_slice *slice, stc_scratch *scratch, stc_watch *watch);
    void (*run_dot_tiles)(const stc_slice *slice, stc_scratch *scratch, stc_watch *watch);
    void (*run_direct)(const stc_slice *slice, stc_scratch *scratch, stc_watch *watch);
    /* Adds the magnitudes and their squares, for each row or else for each column. */
    void (*add_magnitudes)(const stc_view *view, bool by_row, double *sums, double *squares);
    /* Sets a bit for each entry that is not zero, in some words for each column. The rows' bundle has
     * `run` neighbours at a time. False if an entry is not finite. */
    bool (*mark_nonzeros)(const stc_view *view, int64_t run, uint64_t *words, int64_t words_per_column);
    /* Copies a block of C to its transpose's place. Of one on the diagonal, only what lies below that. */
    void (*mirror)(char *c, const stc_term *lower, const stc_term *upper);
    void (*spread)(const stc_spread *block);
    double (*burn)(int64_t rounds);
} stc_kernel;

const stc_kernel *stc_kernel_for(int isa, int type);
/* NULL if there is none. It runs wherever the usual one does, and is `usable` where it is faster. */
const stc_kernel *stc_paired_kernel(int isa, int type);

/* Whether a step's vectors are whole cache lines. */
static inline bool stc_has_wide_vectors(const stc_step *step) {
    return stc_kernel_for(step->isa, step->type[STC_C])->isa.vector_bytes == 64;
}

/* Whether a step runs AVX2 on AMD's cores, as timed on Zen 3. */
static inline bool stc_is_amd_avx2(const stc_step *step) {
    return stc_kernel_for(step->isa, step->type[STC_C])->isa.vector_bytes == 32 && !step->intel_memory;
}

/* Those, and Zen 4 with AVX-512, which also moves 32 bytes at a time. */
static inline bool stc_is_like_zen_3(const stc_step *step) {
    return stc_is_amd_avx2(step) || step->split_vectors;
}

/* AMD's cores that move a whole cache line at a time. */
static inline bool stc_is_like_zen_5(const stc_step *step) {
    return stc_has_wide_vectors(step) && !step->intel_memory && !step->split_vectors;
}

static inline bool stc_is_amd(const stc_step *step) {
    return stc_is_like_zen_3(step) || stc_is_like_zen_5(step);
}

static inline bool stc_is_amd_avx512(const stc_step *step) {
    return step->split_vectors || stc_is_like_zen_5(step);
}

/* All of AMD's but Zen 4 with AVX-512. */
static inline bool stc_is_amd_unsplit(const stc_step *step) {
    return stc_is_amd(step) && !step->split_vectors;
}

/* Whether an operand that repeats with this period along the lanes has the same copy in every block of m. */
static inline bool stc_is_staged_once(const stc_step *step, int64_t period) {
    return step->k.size <= step->kc && period < step->mc && step->mc % period == 0;
}

/* The operand whose rows a step with `flat_rows` reads, which moves along both m and k. */
static inline int stc_flat_operand(const stc_step *step) {
    return stc_lacks(&step->m, STC_A) || !step->k.axes->stride[STC_A] ? STC_B : STC_A;
}

enum { STC_LANE_TILE_ROWS = 2, STC_LANE_TILE_COLUMNS = 3 };

/* Room for a copied run: an odd number of cache lines, so that runs use all of a cache's sets. */
static inline int64_t stc_run_bytes(const stc_step *step, int64_t length) {
    return (stc_ceil_div(length * stc_type_bytes(step->type[STC_C]), 64) | 1) * 64;
}

/* The direct route's tiles have up to so many vectors and columns, and no more sums than a packed one. */
#define STC_DIRECT_VECTORS(nr, parts) ((nr) > 4 ? 4 : 4 - (parts))
#define STC_DIRECT_COLUMNS(nr) ((nr) > 4 ? 8 : 6)

typedef struct {
    int64_t down, across;
} stc_tiling;

/* How many of those a matrix takes. */
static inline stc_tiling stc_direct_tiling(int64_t m, int64_t n, int lanes, int nr, int parts) {
    const int64_t vectors = stc_ceil_div(m, lanes);
    const int64_t down = stc_ceil_div(vectors, STC_DIRECT_VECTORS(nr, parts));
    const int64_t columns = stc_min(STC_DIRECT_COLUMNS(nr), 3 * nr / parts / stc_ceil_div(vectors, down));
    return (stc_tiling){down, stc_ceil_div(n, columns)};
}

/* Whether the lanes route sums a block in several chains, as its few vectors would leave adders idle. */
static inline bool stc_is_narrow(int64_t m, int64_t depth, int lanes, bool is_complex) {
    return m <= 2 * lanes && depth >= (is_complex ? 16 : 32);
}
