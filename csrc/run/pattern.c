/* Reads the operands' non-zero patterns into the graph, a band of lines at a time. All threads turn a band
 * into bits, which is the only pass over memory; then one joins what the bits connect. While the lines
 * are in cache, they are weighed for the guard too. */
#include <string.h>

#include "engine/kernel.h"
#include "plan/axes.h"
#include "run/components.h"

enum {
    LEAST_GROUP = 8,      /* neighbouring lines that stay together */
    MOST_GROUP = 64,      /* the same, where their runs are short */
    GROUP_BYTES = 2048,   /* that one run of each line in a group should come to */
    LONG_CHUNK = 8192,    /* entries of a line that are read at once, unless they are weighed too */
    BAND_WORDS = 1 << 17, /* that stay in cache until they are joined */
    FEWEST_BANDS = 64,    /* so that giving up after the first costs little */
    TASK_WORDS = 512,
    EXAMPLES = 8, /* joined lines that the next is compared with: one for each sector */
};

/* One side of an operand, in the order of its own memory. */
typedef struct {
    stc_bundle bundle;
    stc_axes axes;
    int32_t *nodes; /* for each index */
} side;

/* An operand as lines that run along its memory. */
typedef struct {
    const stc_step *step;
    int operand;
    const char *data;
    side inner, outer;
    int64_t run; /* of neighbours in a line */
    int64_t words, chunk, chunks, group, groups, bands;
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
    return stc_min(r->bands, stc_max(1, BAND_WORDS / (groups_in(r, 1) * r->group * r->words)));
}

static void carve_side(side *own, const stc_step *step, int operand, bool is_inner, stc_arena *arena) {
    own->bundle = stc_memory_side(step, operand, is_inner, &own->axes);
    own->nodes = stc_carve(arena, own->bundle.size * (int64_t)sizeof *own->nodes);
}

/* The graph's nodes count from `first` in the step's own order, which may suit another operand. */
static void number_nodes(side *own, const stc_bundle *bundle, int operand, int64_t first) {
    enum { CHUNK = 512 };
    stc_axes axes = {bundle->rank}, sorted = {bundle->rank};
    for (int d = 0; d < bundle->rank; d++)
        sorted.at[d] = axes.at[d] = bundle->axes[d], sorted.at[d].label = d;
    stc_sort(&sorted, operand, false);
    int64_t place = 1, places[CHUNK];
    EACH_AXIS(axis, &sorted) axes.at[axis->label].stride[operand] = place, place *= axis->length;
    stc_bundle numbered = *bundle;
    numbered.axes = axes.at;
    for (int64_t i = 0; i < bundle->size; i += CHUNK) {
        const int64_t count = stc_min(CHUNK, bundle->size - i);
        stc_scatter(&numbered, operand, i, count, places);
        for (int64_t j = 0; j < count; j++) own->nodes[places[j]] = (int32_t)(first + i + j);
    }
}

static void carve(reader *r, const stc_step *step, int operand, bool weighs, stc_arena *arena) {
    const stc_bundle *kept = operand == STC_A ? &step->m : &step->n;
    bool along_k = stc_lies_along_k(step, operand);
    const int type = step->type[operand], lanes = stc_kernel_for(step->isa, type)->lanes;
    *r = (reader){step, operand};
    carve_side(&r->inner, step, operand, true, arena);
    carve_side(&r->outer, step, operand, false, arena);
    r->run = stc_run_length(&r->inner.bundle, operand, stc_type_bytes(type));
    const int64_t wanted_lines = stc_min(MOST_GROUP, GROUP_BYTES / stc_type_bytes(type) / r->run);
    r->group = LEAST_GROUP * stc_max(1, wanted_lines / LEAST_GROUP);
    r->chunk = stc_min(r->inner.bundle.size, weighs ? STC_SCAN_RUN : LONG_CHUNK);
    r->words = stc_ceil_div(r->inner.bundle.size, 64);
    r->chunks = stc_ceil_div(r->inner.bundle.size, r->chunk);
    r->groups = stc_ceil_div(r->outer.bundle.size, r->group);
    r->bands = stc_min(r->groups, stc_max(FEWEST_BANDS, r->groups * r->group * r->words / BAND_WORDS) | 1);
    r->along_k = along_k, r->parts = !weighs ? 0 : along_k ? r->chunks : step->threads;
    r->part_length = stc_round_up(kept->size, STC_MAX_LANES);
    r->sums = stc_carve(arena, r->parts * r->part_length * (int64_t)sizeof(double));
    r->squares = stc_carve(arena, r->parts * r->part_length * (int64_t)sizeof(double));
    r->bits = stc_carve(arena, groups_in(r, most_bands(r)) * r->group * r->words * (int64_t)sizeof *r->bits);
    r->joined = stc_carve(arena, r->inner.bundle.size * (int64_t)sizeof *r->joined);
    r->views = stc_carve(arena, step->threads * (int64_t)sizeof *r->views);
    for (int t = 0; t < step->threads; t++) {
        stc_view unused, *view = r->views ? &r->views[t] : &unused;
        view->term->row = stc_carve_line(arena, r->chunk, operand, lanes, type);
        view->term->col = stc_carve_line(arena, r->group, operand, 0, type);
        view->fetches_far = step->fetches_far, view->intel_memory = step->intel_memory;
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
    return (group / r->band_count * r->bands + r->band + group % r->band_count) * r->group;
}

/* The lines of the group that starts at `first`. Past the end, they are fewer than one. */
static int64_t lines_from(const reader *r, int64_t first) {
    return stc_min(r->group, r->outer.bundle.size - first);
}

static void mark_task(void *context, int64_t index, int thread) {
    reader *r = context;
    const stc_kernel *kernel = stc_kernel_for(r->step->isa, r->step->type[r->operand]);
    stc_view *view = &r->views[thread];
    int64_t count = groups_in(r, r->band_count), tasks = stc_ceil_div(count, r->task_groups);
    int64_t start = index / tasks * r->chunk, group = index % tasks * r->task_groups;
    stc_line_set(&view->term->row, &r->inner.bundle, start, stc_min(r->chunk, r->inner.bundle.size - start));
    for (int64_t end = stc_min(count, group + r->task_groups); group < end; group++) {
        int64_t line = first_line(r, group);
        if (line >= r->outer.bundle.size) continue;
        stc_line_set(&view->term->col, &r->outer.bundle, line, lines_from(r, line));
        uint64_t *bits = r->bits + group * r->group * r->words + start / 64;
        for (int64_t entry = 0; entry < r->step->batch.size; entry++) {
            view->data = (char *)r->data + stc_offset(&r->step->batch, r->operand, entry);
            if (!kernel->mark_nonzeros(view, r->run, bits, r->words)) r->poisoned = true;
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
        const int32_t *nodes = r->inner.nodes + 64 * w;
        if (!left) continue;
        uint64_t known = joined[__builtin_ctzll(left)];
        for (; left; left &= ~all) {
            int bit = __builtin_ctzll(left);
            if (graph->parent[nodes[bit]] != root) root = stc_join(graph, root, nodes[bit]);
            all |= joined[bit] | (uint64_t)1 << bit;
        }
        for (left = all == known ? 0 : all; left; left &= left - 1)
            joined[__builtin_ctzll(left)] = all, graph->marks[nodes[__builtin_ctzll(left)]] |= mark;
        graph->marks[node] |= mark;
    }
}

typedef struct {
    int count, matches;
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

/* Lines of one sector look alike, and all but the first connect nothing new. Sparse lines hardly ever do. */
static void add_line(reader *r, stc_graph *graph, int32_t node, const uint64_t *bits, examples *seen) {
    const bool compares = seen->count < 2 * EXAMPLES + seen->matches;
    for (int e = 0; compares && e < stc_min(seen->count, EXAMPLES); e++) {
        if (!lies_within(bits, seen->bits[e], r->words)) continue;
        stc_join(graph, node, seen->node[e]), graph->marks[node] |= (uint8_t)(1 << r->operand);
        seen->matches++;
        return;
    }
    join_line(r, graph, node, bits);
    if (!(graph->marks[node] >> r->operand & 1)) return;
    int slot = seen->count++ % EXAMPLES;
    seen->bits[slot] = bits, seen->node[slot] = node;
}

static void list_edges(const reader *r, stc_edges *edges, int32_t node, const uint64_t *bits) {
    for (int64_t w = 0; w < r->words && edges->count <= edges->room; w++)
        for (uint64_t left = bits[w]; left && edges->count++ < edges->room; left &= left - 1) {
            const int32_t inner = r->inner.nodes[64 * w + __builtin_ctzll(left)];
            edges->at[edges->count - 1] = r->along_k ? (stc_edge){node, inner} : (stc_edge){inner, node};
        }
}

static void read_bands(reader *r, stc_graph *graph, int64_t count, stc_watch *watch) {
    r->band += r->band_count, r->band_count = stc_min(stc_min(count, most_bands(r)), r->bands - r->band);
    int64_t groups = groups_in(r, r->band_count);
    r->task_groups = r->parts && !r->along_k ? stc_ceil_div(groups, r->parts)
                                             : stc_max(1, TASK_WORDS / (r->group * r->words));
    memset(r->bits, 0, (size_t)(groups * r->group * r->words) * sizeof *r->bits);
    stc_parallel((stc_team){r->step->threads, watch}, r->chunks * stc_ceil_div(groups, r->task_groups),
                 mark_task, r);
    examples seen = {0};
    for (int64_t group = 0; group < groups; group++)
        for (int64_t first = first_line(r, group), j = 0; j < lines_from(r, first); j++) {
            const uint64_t *bits = r->bits + (group * r->group + j) * r->words;
            add_line(r, graph, r->outer.nodes[first + j], bits, &seen);
            list_edges(r, &graph->edges[r->operand], r->outer.nodes[first + j], bits);
        }
}

/* The root that has most of the lines just read, if any has: a majority vote. */
static int32_t leading_root(const reader *r, stc_graph *graph) {
    int32_t leader = -1;
    for (int64_t group = 0, groups = groups_in(r, r->band_count), lead = 0; group < groups; group++)
        for (int64_t first = first_line(r, group), j = 0; j < lines_from(r, first); j++) {
            const int32_t root = stc_root(graph, r->outer.nodes[first + j]);
            if (!lead) leader = root;
            lead += root == leader ? 1 : -1;
        }
    return leader;
}

/* An index of k that only the other operand joins to a component still drops out. */
static bool is_joined(const reader *r, stc_graph *graph, int32_t node, int32_t root) {
    return graph->marks[node] >> r->operand & 1 && stc_root(graph, node) == root;
}

/* Whether one component has most of the lines just read, and most of the inner indices. */
static bool is_hopeless(const reader *r, stc_graph *graph) {
    const int32_t leader = leading_root(r, graph);
    int64_t inner = 0, lines = 0, its_lines = 0;
    for (int64_t group = 0, groups = groups_in(r, r->band_count); group < groups; group++)
        for (int64_t first = first_line(r, group), j = 0; j < lines_from(r, first); j++)
            lines++, its_lines += is_joined(r, graph, r->outer.nodes[first + j], leader);
    if ((double)its_lines < STC_NEARLY_ALL * (double)lines) return false;
    for (int64_t i = 0; i < r->inner.bundle.size; i++)
        inner += is_joined(r, graph, r->inner.nodes[i], leader);
    return (double)inner >= STC_NEARLY_ALL * (double)r->inner.bundle.size;
}

static void add_up_parts(const reader *r, stc_graph *graph) {
    const side *kept = r->along_k ? &r->outer : &r->inner;
    for (int64_t i = 0; i < kept->bundle.size; i++) {
        double sum = 0, squares = 0;
        for (int64_t at = i; at < r->parts * r->part_length; at += r->part_length)
            sum += r->sums[at], squares += r->squares[at];
        graph->sums[kept->nodes[i]] = sum, graph->squares[kept->nodes[i]] = squares;
    }
}

bool stc_read_pattern(const stc_step *step, char *const data[2], stc_graph *graph, char *memory,
                      bool thorough, stc_watch *watch) {
    stc_arena arena = {memory, 0};
    reader readers[2];
    const int count = data[STC_B] ? 2 : 1;
    stc_clear_graph(graph);
    for (int x = STC_A; x < count; x++) {
        reader *r = &readers[x];
        carve(r, step, x, graph->sums, &arena), r->data = data[x];
        number_nodes(r->along_k ? &r->outer : &r->inner, x == STC_A ? &step->m : &step->n, x,
                     graph->first[x]);
        number_nodes(r->along_k ? &r->inner : &r->outer, &step->k, x, graph->first[STC_DEPTHS]);
        memset(r->joined, 0, (size_t)r->inner.bundle.size * sizeof *r->joined);
        memset(r->sums, 0, (size_t)(r->parts * r->part_length) * sizeof(double));
        memset(r->squares, 0, (size_t)(r->parts * r->part_length) * sizeof(double));
    }
    bool more = true;
    for (int64_t turn = 0; more; turn++) {
        bool hopeless = !thorough && turn < 3;
        more = false;
        for (reader *r = readers; r < readers + count; r++) {
            if (r->band + r->band_count < r->bands)
                read_bands(r, graph, turn < 3 ? 1 << 2 * turn : r->bands, watch);
            if (r->poisoned || stc_stopped(watch)) return false;
            more |= r->band + r->band_count < r->bands;
        }
        if (hopeless && is_hopeless(&readers[STC_A], graph) && is_hopeless(&readers[STC_B], graph))
            return false;
    }
    for (int x = STC_A; x < count && graph->sums; x++) add_up_parts(&readers[x], graph);
    return true;
}
