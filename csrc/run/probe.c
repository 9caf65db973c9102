#include "run/probe.h"

#include <math.h>
#include <string.h>

#include "plan/axes.h"
#include "plan/choice.h"
#include "run/components.h"

enum { GLANCE = 24, LEAST_SAMPLE = 12, MOST_SAMPLE = 64 };
static const double SECONDS_PER_ENTRY = 20e-9, PROBE_SHARE = 0.01; /* of the step's time */
static const double WORTHWHILE = 0.9; /* of the dense time, that blocks must come in under */

/* Sparse operands break the square sample into pieces that the whole may not have. They get a second look, at
 * a window of a few long lines along their memory. */
enum {
    TRUSTED_NONZEROS = 4, /* in a row of the sample, from which it needs none */
    LINE_NONZEROS = 8,    /* that the window's width aims at */
    PIECE = 8,            /* neighbouring indices in it */
    MOST_WORDS = 16,
    LEAST_LINES = 16,
    MOST_LINES = 128,
    LEAST_ENTRIES = 2048,
};
/* If each line shares an index with so many others on average, nearly all may hang together, or must. */
static const double FEWEST_MEETINGS = 3, AMPLE_MEETINGS = 8;

typedef struct {
    int words, lines;
    int64_t width, nonzeros, offsets[64 * MOST_WORDS];
    uint64_t bits[MOST_LINES][MOST_WORDS];
} window;

/* By its bits without their signs, which is faster than comparing floats. */
static inline bool is_nonzero(const char *entry, int type) {
    uint64_t words[2] = {0};
    memcpy(words, entry, (size_t)stc_type_bytes(type));
    const uint64_t signs = stc_real_type(type) == STC_FLOAT32 ? 0x8000000080000000u : 0x8000000000000000u;
    return (words[0] | words[1]) & ~signs;
}

static inline uint64_t mark_as(int type, const char *line, const int64_t *offsets, int64_t count) {
    uint64_t bits = 0;
#pragma GCC unroll 4
    for (int64_t i = count - 1; i >= 0; i--) bits = 2 * bits + is_nonzero(line + offsets[i], type);
    return bits;
}

static uint64_t mark_nonzeros(const char *line, const int64_t *offsets, int64_t count, int type) {
    if (type == STC_FLOAT32) return mark_as(STC_FLOAT32, line, offsets, count);
    if (type == STC_FLOAT64) return mark_as(STC_FLOAT64, line, offsets, count);
    if (type == STC_COMPLEX64) return mark_as(STC_COMPLEX64, line, offsets, count);
    return mark_as(STC_COMPLEX128, line, offsets, count);
}

/* The same numbers in every call, so that results repeat. */
static int64_t random_below(int64_t limit, int64_t number, uint64_t salt) {
    uint64_t bits = ((uint64_t)number + 1000 * salt) * 0x9e3779b97f4a7c15u;
    bits = (bits ^ bits >> 31) * 0xbf58476d1ce4e5b9u;
    return (int64_t)((bits >> 11) % (uint64_t)limit);
}

static int64_t pick(const stc_bundle *bundle, int operand, int number, uint64_t salt) {
    return stc_offset(bundle, operand, random_below(bundle->size, number, salt));
}

static bool shows_zeros(const stc_step *step, char *const data[2]) {
    int zeros = 0;
    for (int x = STC_A; x <= STC_B; x++)
        for (int i = 0; i < GLANCE; i++) {
            int64_t offset = pick(x == STC_A ? &step->m : &step->n, x, i, 1) + pick(&step->k, x, i, 2);
            zeros += !mark_nonzeros(data[x] + pick(&step->batch, x, i, 3), &offset, 1, step->type[x]);
        }
    return zeros > 1;
}

/* The share of work that blocks leave in a square sample. Also estimates the shares of non-zeros. */
static double sample(const stc_step *step, const char *const data[2], int side, double density[2]) {
    int32_t parent[3 * MOST_SAMPLE], sizes[MOST_SAMPLE][3];
    uint8_t marks[3 * MOST_SAMPLE];
    stc_graph graph = {{0, side, 2 * side, 3 * side}, parent, marks};
    stc_clear_graph(&graph);
    for (int x = STC_A; x <= STC_B; x++) {
        int64_t depths[MOST_SAMPLE], nonzeros = 0;
        for (int p = 0; p < side; p++) depths[p] = pick(&step->k, x, p, 4);
        for (int i = 0; i < side; i++) {
            const char *line = data[x] + pick(x == STC_A ? &step->m : &step->n, x, i, 5 + (uint64_t)x);
            uint64_t found = mark_nonzeros(line, depths, side, step->type[x]);
            for (; found; found &= found - 1, nonzeros++) {
                int32_t kept = x * side + i, depth = 2 * side + __builtin_ctzll(found);
                stc_join(&graph, kept, depth), marks[kept] = 1, marks[depth] |= (uint8_t)(1 << x);
            }
        }
        density[x] = (double)(nonzeros + 1) / (side * side);
    }
    return stc_measure_components(&graph, sizes) / (side * side * side);
}

/* Takes one piece from each equal stretch of a line, or all of a short one. */
static void open_window(window *w, const stc_bundle *inner, int operand, double density) {
    const int64_t wanted = 64 * (int64_t)fmin(MOST_WORDS, ceil(LINE_NONZEROS / density / 64));
    const int64_t pieces = wanted / PIECE, stretch = inner->size / pieces;
    w->width = stc_min(wanted, inner->size), w->words = (int)stc_ceil_div(w->width, 64);
    w->lines = 0, w->nonzeros = 0;
    if (w->width == inner->size) stc_scatter(inner, operand, 0, w->width, w->offsets);
    for (int64_t i = 0; w->width < inner->size && i < pieces; i++) {
        const int64_t start = i * stretch + stc_min(i, inner->size % pieces);
        stc_scatter(inner, operand, start + random_below(stretch - PIECE + 1, i, 8), PIECE,
                    w->offsets + i * PIECE);
    }
}

/* Steps of the golden ratio spread any number of lines evenly, and hardly repeat within half of all. */
static void read_lines(window *w, int lines, const char *data, const stc_bundle *outer, int operand,
                       int type) {
    for (; w->lines < lines; w->lines++) {
        const double place = (double)((uint32_t)(w->lines + 1) * 0x9e3779b9u) * 0x1p-32;
        const char *line = data + stc_offset(outer, operand, (int64_t)(place * (double)outer->size));
        for (int word = 0; word < w->words; word++) {
            const int64_t count = stc_min(64, w->width - 64 * word);
            w->bits[w->lines][word] = mark_nonzeros(line, w->offsets + 64 * word, count, type);
            w->nonzeros += __builtin_popcountll(w->bits[w->lines][word]);
        }
    }
}

/* Counts the lines that hang together with one of them, and the indices that those reach. */
static int grow_component(const window *w, int seed, int64_t *reached) {
    uint64_t all[MOST_WORDS];
    bool is_member[MOST_LINES] = {0};
    int members = 0;
    memcpy(all, w->bits[seed], (size_t)w->words * sizeof *all);
    for (int before = -1; members != before;) {
        before = members;
        for (int line = 0; line < w->lines; line++) {
            uint64_t shared = 0;
            for (int word = 0; !is_member[line] && word < w->words; word++)
                shared |= all[word] & w->bits[line][word];
            if (!shared) continue;
            for (int word = 0; word < w->words; word++) all[word] |= w->bits[line][word];
            is_member[line] = true, members++;
        }
    }
    *reached = 0;
    for (int word = 0; word < w->words; word++) *reached += __builtin_popcountll(all[word]);
    return members;
}

/* Whether nearly all lines hang together, and reach as many indices as non-zeros would that fall at random on
 * nearly all. */
static bool hangs_together(const window *w) {
    int64_t reached;
    int members = grow_component(w, 0, &reached);
    if (8 * members <= w->lines) members = grow_component(w, 1, &reached);
    const double span = STC_NEARLY_ALL * (double)w->width;
    const double miss =
        fmax(0.01, 1 - (double)w->nonzeros / w->lines / span); /* its power must not underflow */
    return 8 * members >= 7 * w->lines && (double)reached >= span * (1 - pow(miss, members));
}

/* Reads more lines until they hang together, or should have. */
static bool is_one_component(const stc_step *step, int operand, const char *data, double density) {
    const stc_bundle *kept = operand == STC_A ? &step->m : &step->n;
    const bool along_k = stc_lies_along_k(step, operand);
    const stc_bundle *outer = along_k ? kept : &step->k;
    stc_axes room;
    const stc_bundle inner = stc_in_order(along_k ? &step->k : kept, operand, &room);
    window w;
    open_window(&w, &inner, operand, density);
    const double most = fmin(MOST_LINES, (double)(outer->size / 2));
    for (double lines = fmax(LEAST_LINES, (double)(LEAST_ENTRIES / w.width)); most >= LEAST_LINES;) {
        read_lines(&w, (int)fmin(lines, most), data, outer, operand, step->type[operand]);
        const double per_line = (double)stc_max(1, w.nonzeros) / w.lines;
        const double lines_per_meeting = (double)w.width / (per_line * per_line);
        if (FEWEST_MEETINGS * lines_per_meeting > most) return false;
        if (hangs_together(&w)) return true;
        if (w.lines >= fmin(most, AMPLE_MEETINGS * lines_per_meeting)) return false;
        lines = fmax(1.5 * w.lines, FEWEST_MEETINGS * lines_per_meeting);
    }
    return false;
}

double stc_probe(const stc_step *step, char *const data[2], double seconds, const stc_machine *machine) {
    if (!shows_zeros(step, data)) return 1;
    const char *entry[2];
    for (int x = STC_A; x <= STC_B; x++) entry[x] = data[x] + pick(&step->batch, x, 0, 7);
    double density[2];
    int side = MOST_SAMPLE;
    while (side > LEAST_SAMPLE && 2 * side * side * SECONDS_PER_ENTRY > PROBE_SHARE * seconds) side -= 4;
    const double left = sample(step, entry, side, density);
    if (left == 1 || stc_predict_blocks(step, machine, left, seconds) >= WORTHWHILE * seconds) return 1;
    const int denser = density[STC_B] > density[STC_A]; /* which takes fewer entries to judge */
    if (density[!denser] * side >= TRUSTED_NONZEROS) return left;
    const bool is_whole = is_one_component(step, denser, entry[denser], density[denser]) &&
                          is_one_component(step, !denser, entry[!denser], density[!denser]);
    return is_whole ? 1 : left;
}
