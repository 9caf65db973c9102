/* Sparse operands break the probe's square sample into pieces that the whole may not have. They get a second
 * look, at a window of a few long lines along their memory. */
#include <math.h>

#include "run/components.h"
#include "run/glimpses.h"

enum {
    LINE_NONZEROS = 8, /* that the window's width aims at */
    PIECE = 8,         /* neighbouring indices in it */
    MOST_WORDS = 16,
    LEAST_LINES = 16,
    MOST_LINES = 128,
    LEAST_ENTRIES = 2048,
};
/* If each line shares an index with so many others on average, nearly all may hang together, or must. */
static const double FEWEST_MEETINGS = 3, AMPLE_MEETINGS = 8;

typedef struct {
    int words, lines;
    int64_t width, nonzeros, run, offsets[64 * MOST_WORDS + STC_MAX_LANES];
    uint32_t runs[64 * MOST_WORDS]; /* see stc_line */
    uint64_t bits[MOST_LINES][MOST_WORDS];
} window;

/* Takes one piece from each equal stretch of a line, or all of a short one. */
static void open_window(window *w, const stc_lines *all, double density) {
    const stc_bundle *inner = &all->inner;
    const int operand = all->operand, bytes = stc_type_bytes(all->type);
    const int64_t wanted = 64 * (int64_t)fmin(MOST_WORDS, ceil(LINE_NONZEROS / density / 64));
    const int64_t pieces = wanted / PIECE, stretch = inner->size / pieces;
    w->width = stc_min(wanted, inner->size), w->words = (int)stc_ceil_div(w->width, 64);
    w->lines = 0, w->nonzeros = 0;
    if (w->width == inner->size) stc_scatter(inner, operand, 0, w->width, w->offsets);
    for (int64_t i = 0; w->width < inner->size && i < pieces; i++) {
        const int64_t start = i * stretch + stc_min(i, inner->size % pieces);
        stc_scatter(inner, operand, start + stc_random_below(stretch - PIECE + 1, i, 8), PIECE,
                    w->offsets + i * PIECE);
    }
    w->run = w->width == inner->size ? stc_run_length(inner, operand, bytes) : 1;
    if (w->run > 1) return;
    for (int i = 0; i < STC_MAX_LANES; i++) w->offsets[w->width + i] = w->offsets[w->width - 1];
    stc_block_scatter(w->offsets, w->width, all->kernel->lanes, bytes, w->runs);
}

static void read_lines(window *w, const stc_lines *all, int lines) {
    int64_t starts[MOST_LINES + 1];
    for (int i = w->lines; i < lines; i++)
        starts[i - w->lines] = stc_offset(&all->outer, all->operand, stc_spread_index(i, all->outer.size));
    stc_view view = {(char *)all->data, all->type, 1};
    view.term->row = (stc_line){.count = w->width, .offsets = w->offsets, .runs = w->runs};
    view.term->col = (stc_line){.count = lines - w->lines, .offsets = starts};
    starts[lines - w->lines] = *starts; /* the kernel fetches ahead by the first two */
    memset(w->bits[w->lines], 0, (size_t)(lines - w->lines) * sizeof *w->bits);
    all->kernel->mark_nonzeros(&view, w->run, w->bits[w->lines], MOST_WORDS);
    for (; w->lines < lines; w->lines++)
        for (int word = 0; word < w->words; word++)
            w->nonzeros += __builtin_popcountll(w->bits[w->lines][word]);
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
bool stc_window_hangs_together(const stc_lines *all, double *density) {
    window w;
    open_window(&w, all, *density);
    const double most = fmin(MOST_LINES, (double)(all->outer.size / 2));
    for (double lines = fmax(LEAST_LINES, (double)(LEAST_ENTRIES / w.width)); most >= LEAST_LINES;) {
        read_lines(&w, all, (int)fmin(lines, most));
        const double per_line = (double)stc_max(1, w.nonzeros) / w.lines;
        *density = per_line / (double)w.width;
        const double lines_per_meeting = (double)w.width / (per_line * per_line);
        if (FEWEST_MEETINGS * lines_per_meeting > most) return false;
        if (hangs_together(&w)) return true;
        if (w.lines >= fmin(most, AMPLE_MEETINGS * lines_per_meeting)) return false;
        lines = fmax(1.5 * w.lines, FEWEST_MEETINGS * lines_per_meeting);
    }
    return false;
}
