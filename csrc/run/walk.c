/* Looks that start on an operand's diagonal, where a random sample would miss a band. */
#include "run/glimpses.h"

enum {
    REACH = 128,      /* indices back to a non-zero that the walk has passed */
    TRIED_LINES = 33, /* around the last one that led on */
    SAMPLED_LINES = 12,
    LEAST_LINES = 4, /* of them, if they are all in use and costly to read */
    PIECE = 16,      /* entries of such a line that are read at once */
};

/* The offsets around an index that moves slowly. */
typedef struct {
    const stc_bundle *bundle;
    int operand;
    int64_t start, end, offsets[2 * REACH];
} cursor;

static inline int64_t offset_at(cursor *c, int64_t index) {
    if (index < c->start || index >= c->end) {
        c->start = stc_max(0, index - REACH), c->end = stc_min(c->bundle->size, index + REACH);
        stc_scatter(c->bundle, c->operand, c->start, c->end - c->start, c->offsets);
    }
    return c->offsets[index - c->start];
}

/* Whether a line has non-zeros both at an index and not far before it. */
static bool joins_earlier(const char *line, int type, cursor *inner, int64_t index, int64_t *reads) {
    for (int64_t i = index; i >= stc_max(0, index - REACH); i--) {
        const bool is_nonzero = stc_is_nonzero(line + offset_at(inner, i), type);
        --*reads;
        if (is_nonzero != (i == index)) return is_nonzero;
    }
    return false;
}

double stc_walk(const stc_lines *lines, int64_t reads) {
    cursor inner, outer;
    inner.bundle = &lines->inner, outer.bundle = &lines->outer;
    inner.operand = outer.operand = lines->operand, inner.start = inner.end = outer.start = outer.end = 0;
    if (reads < 2 * lines->inner.size) return 0;
    int64_t index = 1, last_line = 0;
    for (int tries = 0; index < lines->inner.size && tries < TRIED_LINES && reads > 0;) {
        const int64_t line = last_line + (tries % 2 ? (tries + 1) / 2 : -tries / 2);
        if (line >= 0 && line < lines->outer.size &&
            joins_earlier(lines->data + offset_at(&outer, line), lines->type, &inner, index, &reads))
            index++, last_line = line, tries = 0;
        else
            tries++;
    }
    return (double)index / (double)lines->inner.size;
}

/* Reads on from `start`, and round to it again. */
static bool has_nonzero(const stc_lines *lines, const char *line, const stc_bundle *along, int64_t start,
                        int64_t most, int64_t *spent) {
    for (int64_t left = stc_min(most, along->size), count = 1; left > 0; count = PIECE) {
        int64_t offsets[PIECE];
        count = stc_min(count, along->size - start);
        stc_scatter(along, lines->operand, start, count, offsets);
        *spent += count;
        if (stc_mark_nonzeros(line, offsets, count, lines->type)) return true;
        left -= count, start = start + count < along->size ? start + count : 0;
    }
    return false;
}

double stc_used_share(const stc_lines *lines, bool of_outer, int64_t reads) {
    const stc_bundle *own = of_outer ? &lines->outer : &lines->inner;
    const stc_bundle *along = of_outer ? &lines->inner : &lines->outer;
    int64_t used = 0, spent = 0;
    for (int i = 0; i < SAMPLED_LINES; i++) {
        const char *line = lines->data + stc_offset(own, lines->operand, stc_spread_index(i, own->size));
        used +=
            has_nonzero(lines, line, along, stc_spread_index(i, along->size), reads / SAMPLED_LINES, &spent);
        if (used > i && used >= LEAST_LINES && 8 * spent > reads) return 1;
    }
    return (double)used / SAMPLED_LINES;
}
