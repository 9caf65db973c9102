/* Tensors seen as matrices: entry (i, j) lies at data + row offset i + column offset j. */
#pragma once
#include "system/workspace.h"

enum {
    STC_MAX_TERMS = 4, /* blocks in one sum of any table */
    STC_MAX_LANES = 16,
    STC_EVERY_SECOND = 1 << 30, /* among a whole block's runs: its elements are two apart */
};

static inline bool stc_is_listed(const stc_bundle *bundle) {
    return bundle->listed[STC_A] || bundle->listed[STC_B];
}

/* A plain bundle without its first axis, so with an index for each turn of that. */
static inline stc_bundle stc_runs_of(const stc_bundle *bundle) {
    return (stc_bundle){bundle->axes + (bundle->rank > 1), bundle->rank - 1,
                        bundle->size / bundle->axes->length};
}

/* A stretch of a scatter vector, with its block-scatter vector. The last offset is repeated to the end
 * of its block, so that a gather may always take a whole vector. */
typedef struct {
    const stc_bundle *bundle;
    int64_t start, count;
    int64_t *offsets;
    uint32_t *runs;
    int operand, lanes, element_bytes;
} stc_line;

/* A line for up to `capacity` offsets. With no lanes it has no block-scatter vector. */
static inline stc_line stc_carve_line(stc_arena *arena, int64_t capacity, int operand, int lanes, int type) {
    stc_line line = {.operand = operand, .lanes = lanes, .element_bytes = stc_type_bytes(type)};
    line.offsets = stc_carve(arena, (capacity + STC_MAX_LANES) * (int64_t)sizeof *line.offsets);
    if (lanes) line.runs = stc_carve(arena, (capacity / lanes + 1) * (int64_t)sizeof *line.runs);
    return line;
}

/* Does nothing if the line already holds this stretch, as it does from one batch entry to the next. */
void stc_line_set(stc_line *line, const stc_bundle *bundle, int64_t start, int64_t count);

/* The same, but the offsets may count from the one that it returns. Stretches along one axis then all
 * share one scatter vector. */
int64_t stc_line_slide(stc_line *line, const stc_bundle *bundle, int64_t start, int64_t count);

/* One block of a matrix, with its coefficient in a sum. */
typedef struct {
    stc_line row, col;
    stc_scalar weight;
    stc_scalar keep; /* for C: the factor on what it held */
    int64_t depth;   /* for A and B: the columns from here on count as zeros, in stc_pack_sum */
    /* Of these rows and columns, or NULL. Packing multiplies by them, and writing divides. */
    const char *scales[2];
} stc_term;

/* A block-scatter view of a weighted sum of blocks. Vectors run along rows, so B is seen transposed.
 * Only the terms of C may differ in size. */
typedef struct {
    char *data;
    int type, terms;
    stc_term term[STC_MAX_TERMS];
    bool fetches_far, intel_memory; /* see stc_step */
} stc_view;

int64_t stc_offset(const stc_bundle *bundle, int operand, int64_t index);

/* How many indices from `start` on, up to `most`, are whole turns of some axes within one of the next. */
int64_t stc_box_size(const stc_bundle *bundle, int64_t start, int64_t most);

/* Lists the cache lines of a view in the order of memory, as far as there is room. Returns their count. */
int64_t stc_list_lines(const stc_view *view, int64_t shift, int64_t *lines, int64_t room);

/* Whether all offsets of a stretch are `stride` apart. */
bool stc_has_stride(const stc_bundle *bundle, int operand, int64_t start, int64_t count, int64_t stride);

/* After how many indices, in whole vectors, an operand's offsets repeat; if never, at least the size. */
int64_t stc_period(const stc_bundle *bundle, int operand, int lanes);

/* The smallest stride that is not 0, or INT64_MAX. */
int64_t stc_least_stride(const stc_bundle *bundle, int operand);
/* Whether an operand's memory runs along one bundle rather than the other. A run of a few entries does not
 * count, if a long axis of the other bundle goes on from it. */
bool stc_runs_along(const stc_bundle *bundle, const stc_bundle *other, int operand);

/* Whether an operand has its nearest neighbours along k. */
static inline bool stc_lies_along_k(const stc_step *step, int operand) {
    return stc_least_stride(&step->k, operand) <=
           stc_least_stride(operand == STC_A ? &step->m : &step->n, operand);
}

static inline bool stc_lacks(const stc_bundle *bundle, int operand) {
    return stc_least_stride(bundle, operand) == INT64_MAX;
}

/* How many indices apart this operand's neighbours in memory are: 1, unless the bundle's first axis
 * was picked for another operand. */
int64_t stc_neighbour_distance(const stc_bundle *bundle, int operand, int element_bytes);
