/* Reads the operands' non-zero patterns into the graph, a band of lines at a time. All threads turn a band
 * into bits, which is the only pass over memory; then one joins what the bits connect. While the lines
 * are in cache, they are weighed for the guard too. */
#include <string.h>

#include "engine/kernel.h"
#include "run/components.h"

enum {
    GROUP = 8,            /* neighbouring lines that stay together */
    LONG_CHUNK = 8192,    /* entries of a line that are read at once, unless they are weighed too */
    BAND_WORDS = 1 << 17, /* that stay in cache until they are joined */
    FEWEST_BANDS = 64,    /* so that giving up after the first costs little */
    TASK_WORDS = 512,
    EXAMPLES = 8, /* joined lines that the next is compared with: one for each sector */
};
static const double HOPELESS = 0.8; /* the share of both sides that one component takes */

/* An operand as lines that run along its memory. */
typedef struct {
    const stc_step *step;
    int operand;
    const char *data;
    const stc_bundle *inner, *outer;
    int32_t first_inner, first_outer; /* nodes */
    int64_t words, chunk, chunks, groups, bands;
    uint64_t *bits;   /* of one run of bands */
    uint64_t *joined; /* for each inner index, those of its word that are known to be in its component */
    stc_view *views;  /* one for each thread */
    int64_t band, band_count, task_groups; /* being read. Bands interleave, so that each is a fair sample. */
    atomic_bool poisoned;
    bool along_k;
    /* Tasks that meet in a row or column add to different parts, so that no sum depends on timing. */
    double *sums, *squares;
    int64_t parts, part_length;
} reader;

static int64_t groups_in(const reader *r, int64_t band_count) {
    return stc_ceil_div(r->groups, r->bands) * band_count;
}

static int64_t most_bands(const reader *r) {
    return stc_min(r->bands, stc_max(1, BAND_WORDS / (groups_in(r, 1) * GROUP * r->words)));
}

static void carve(reader *r, const stc_step *step, int operand, bool weighs, stc_arena *arena) {
    const stc_bundle *kept = operand == STC_A ? &step->m : &step->n;
    bool along_k = stc_least_stride(&step->k, operand) <= stc_least_stride(kept, operand);
    int32_t first_kept = operand == STC_A ? 0 : (int32_t)step->m.size,
            first_k = (int32_t)(step->m.size + step->n.size);
    *r = (reader){step, operand, .inner = along_k ? &step->k : kept, .outer = along_k ? kept : &step->k};
    r->first_inner = along_k ? first_k : first_kept, r->first_outer = along_k ? first_kept : first_k;
    r->chunk = stc_min(r->inner->size, weighs ? STC_SCAN_RUN : LONG_CHUNK);
    r->words = stc_ceil_div(r->inner->size, 64), r->chunks = stc_ceil_div(r->inner->size, r->chunk);
    r->groups = stc_ceil_div(r->outer->size, GROUP);
    r->bands = stc_min(r->groups, stc_max(FEWEST_BANDS, r->groups * GROUP * r->words / BAND_WORDS) | 1);
    r->along_k = along_k, r->parts = !weighs ? 0 : along_k ? r->chunks : step->threads;
    r->part_length = stc_round_up(kept->size, STC_MAX_LANES);
    r->sums = stc_carve(arena, r->parts * r->part_length * (int64_t)sizeof(double));
    r->squares = stc_carve(arena, r->parts * r->part_length * (int64_t)sizeof(double));
    r->bits = stc_carve(arena, groups_in(r, most_bands(r)) * GROUP * r->words * (int64_t)sizeof *r->bits);
    r->joined = stc_carve(arena, r->inner->size * (int64_t)sizeof *r->joined);
    r->views = stc_carve(arena, step->threads * (int64_t)sizeof *r->views);
    int type = step->type[operand], lanes = stc_kernel_for(step->isa, type)->lanes;
    for (int t = 0; t < step->threads; t++) {
        stc_view unused, *view = r->views ? &r->views[t] : &unused;
        view->term->row = stc_carve_line(arena, r->chunk, operand, lanes, type);
        view->term->col = stc_carve_line(arena, GROUP, operand, 0, type);
    }
}

int64_t stc_pattern_bytes(const stc_step *step, bool weighs) {
    stc_arena arena = {0};
    reader r;
    carve(&r, step, STC_A, weighs, &arena), carve(&r, step, STC_B, weighs, &arena);
    return arena.used;
}

/* The first line of a group of the bands being read. It may lie past the end. */
static int64_t first_line(const reader *r, int64_t group) {
    return (group / r->band_count * r->bands + r->band + group % r->band_count) * GROUP;
}

static void mark_task(void *context, int64_t index, int thread) {
    reader *r = context;
    const stc_kernel *kernel = stc_kernel_for(r->step->isa, r->step->type[r->operand]);
    stc_view *view = &r->views[thread];
    int64_t count = groups_in(r, r->band_count), tasks = stc_ceil_div(count, r->task_groups);
    int64_t start = index / tasks * r->chunk, group = index % tasks * r->task_groups;
    stc_line_set(&view->term->row, r->inner, start, stc_min(r->chunk, r->inner->size - start));
    for (int64_t end = stc_min(count, group + r->task_groups); group < end; group++) {
        int64_t line = first_line(r, group);
        if (line >= r->outer->size) continue;
        stc_line_set(&view->term->col, r->outer, line, stc_min(GROUP, r->outer->size - line));
        for (int64_t entry = 0; entry < r->step->batch.size; entry++) {
            view->data = (char *)r->data + stc_offset(&r->step->batch, r->operand, entry);
            if (!kernel->mark_nonzeros(view, r->bits + group * GROUP * r->words + start / 64, r->words))
                r->poisoned = true;
        }
        int64_t at =
            r->along_k ? index / tasks * r->part_length + line : index % tasks * r->part_length + start;
        if (r->parts) kernel->add_magnitudes(view, !r->along_k, r->sums + at, r->squares + at);
    }
}

static void join_line(reader *r, stc_graph *graph, int32_t node, const uint64_t *bits) {
    uint8_t mark = (uint8_t)(1 << r->operand);
    int32_t root = node;
    for (int64_t w = 0; w < r->words; w++) {
        uint64_t *joined = r->joined + 64 * w, left = bits[w], all = 0;
        int32_t first = r->first_inner + (int32_t)(64 * w);
        if (!left) continue;
        uint64_t known = joined[__builtin_ctzll(left)];
        for (; left; left &= ~all) {
            int bit = __builtin_ctzll(left);
            if (graph->parent[first + bit] != root) root = stc_join(graph, root, first + bit);
            all |= joined[bit] | (uint64_t)1 << bit;
        }
        for (left = all == known ? 0 : all; left; left &= left - 1)
            joined[__builtin_ctzll(left)] = all, graph->marks[first + __builtin_ctzll(left)] |= mark;
        graph->marks[node] |= mark;
    }
}

typedef struct {
    int count;
    const uint64_t *bits[EXAMPLES];
    int32_t node[EXAMPLES];
} examples;

/* Whether a line has non-zeros, and only where the example has. */
static bool lies_within(const uint64_t *bits, const uint64_t *example, int64_t words) {
    uint64_t inside = 0;
    for (int64_t w = 0; w < words; w++) {
        if (bits[w] & ~example[w]) return false;
        inside |= bits[w];
    }
    return inside;
}

/* Lines of one sector look alike, and all but the first connect nothing new. */
static void add_line(reader *r, stc_graph *graph, int32_t node, const uint64_t *bits, examples *seen) {
    for (int e = 0; e < stc_min(seen->count, EXAMPLES); e++) {
        if (!lies_within(bits, seen->bits[e], r->words)) continue;
        stc_join(graph, node, seen->node[e]), graph->marks[node] |= (uint8_t)(1 << r->operand);
        return;
    }
    join_line(r, graph, node, bits);
    if (!(graph->marks[node] >> r->operand & 1)) return;
    int slot = seen->count++ % EXAMPLES;
    seen->bits[slot] = bits, seen->node[slot] = node;
}

static void read_bands(reader *r, stc_graph *graph, int64_t count, stc_watch *watch) {
    r->band += r->band_count, r->band_count = stc_min(stc_min(count, most_bands(r)), r->bands - r->band);
    int64_t groups = groups_in(r, r->band_count);
    r->task_groups = r->parts && !r->along_k ? stc_ceil_div(groups, r->parts)
                                             : stc_max(1, TASK_WORDS / (GROUP * r->words));
    memset(r->bits, 0, (size_t)(groups * GROUP * r->words) * sizeof *r->bits);
    stc_parallel((stc_team){r->step->threads, watch}, r->chunks * stc_ceil_div(groups, r->task_groups),
                 mark_task, r);
    examples seen = {0};
    for (int64_t line = 0; line < groups * GROUP; line++) {
        int64_t index = first_line(r, line / GROUP) + line % GROUP;
        if (index < r->outer->size)
            add_line(r, graph, r->first_outer + (int32_t)index, r->bits + line * r->words, &seen);
    }
}

/* Whether one component has most of the inner indices, and most of the lines just read. */
static bool is_hopeless(const reader *r, stc_graph *graph) {
    int32_t leader = -1;
    int64_t lead = 0, inner = 0, lines = 0, its_lines = 0;
    for (int32_t i = 0; i < r->inner->size; i++) { /* a majority vote */
        int32_t root = stc_root(graph, r->first_inner + i);
        if (!lead) leader = root;
        lead += root == leader ? 1 : -1;
    }
    for (int32_t i = 0; i < r->inner->size; i++) inner += stc_root(graph, r->first_inner + i) == leader;
    for (int64_t line = 0; line < groups_in(r, r->band_count) * GROUP; line++) {
        int64_t index = first_line(r, line / GROUP) + line % GROUP;
        if (index < r->outer->size)
            lines++, its_lines += stc_root(graph, r->first_outer + (int32_t)index) == leader;
    }
    return (double)inner >= HOPELESS * (double)r->inner->size &&
           (double)its_lines >= HOPELESS * (double)lines;
}

static void add_up_parts(const reader *r, stc_graph *graph) {
    int32_t first = r->along_k ? r->first_outer : r->first_inner;
    for (int64_t i = 0; i < (r->along_k ? r->outer : r->inner)->size; i++) {
        double sum = 0, squares = 0;
        for (int64_t at = i; at < r->parts * r->part_length; at += r->part_length)
            sum += r->sums[at], squares += r->squares[at];
        graph->sums[first + i] = sum, graph->squares[first + i] = squares;
    }
}

bool stc_read_pattern(const stc_step *step, char *const data[2], stc_graph *graph, char *memory,
                      bool thorough, stc_watch *watch) {
    stc_arena arena = {memory, 0};
    reader readers[2];
    stc_clear_graph(graph);
    for (int x = STC_A; x <= STC_B; x++) {
        reader *r = &readers[x];
        carve(r, step, x, graph->sums, &arena), r->data = data[x];
        memset(r->joined, 0, (size_t)r->inner->size * sizeof *r->joined);
        memset(r->sums, 0, (size_t)(r->parts * r->part_length) * sizeof(double));
        memset(r->squares, 0, (size_t)(r->parts * r->part_length) * sizeof(double));
    }
    bool more = true;
    for (int64_t turn = 0; more; turn++) {
        bool hopeless = !thorough && turn < 3;
        more = false;
        for (reader *r = readers; r < readers + 2; r++) {
            if (r->band + r->band_count < r->bands)
                read_bands(r, graph, turn < 3 ? 1 << 2 * turn : r->bands, watch);
            if (r->poisoned || stc_stopped(watch)) return false;
            more |= r->band + r->band_count < r->bands;
        }
        if (hopeless && is_hopeless(&readers[STC_A], graph) && is_hopeless(&readers[STC_B], graph))
            return false;
    }
    for (int x = STC_A; x <= STC_B && graph->sums; x++) add_up_parts(&readers[x], graph);
    return true;
}
