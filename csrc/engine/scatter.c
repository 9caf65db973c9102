#include "scatter.h"

#include <stdlib.h>
#include <string.h>

enum { LINE = 64, LONG_AXIS = 16 };

/* Walks a bundle's axes from `first` on, like an odometer. */
typedef struct {
    const stc_bundle *bundle;
    int operand, first;
    int64_t offset, digit[STC_MAX_RANK];
} odometer;

static void start_at(odometer *walk, const stc_bundle *bundle, int operand, int first, int64_t index) {
    walk->bundle = bundle, walk->operand = operand, walk->first = first, walk->offset = 0;
    for (int d = first; d < bundle->rank; d++) {
        walk->digit[d] = index % bundle->axes[d].length;
        index /= bundle->axes[d].length;
        walk->offset += walk->digit[d] * bundle->axes[d].stride[operand];
    }
}

static inline void advance(odometer *walk) {
    for (int d = walk->first; d < walk->bundle->rank; d++) {
        const stc_axis *axis = &walk->bundle->axes[d];
        walk->offset += axis->stride[walk->operand];
        if (++walk->digit[d] < axis->length) return;
        walk->offset -= axis->length * axis->stride[walk->operand];
        walk->digit[d] = 0;
    }
}

static inline int64_t *fill(int64_t *offsets, int64_t count, int64_t first, int64_t stride) {
    for (int64_t i = 0; i < count; i++, first += stride) offsets[i] = first;
    return offsets + count;
}

static void scatter_plain(const stc_bundle *bundle, int operand, int64_t start, int64_t *next, int64_t *end) {
    int64_t length = bundle->axes[0].length, stride = bundle->axes[0].stride[operand];
    odometer outer;
    start_at(&outer, bundle, operand, 1, start / length);
    for (int64_t x = start % length; next < end; x = 0, advance(&outer))
        next = fill(next, stc_min(length - x, end - next), outer.offset + x * stride, stride);
}

/* The plane of the first two axes is cut into strips along y, and each strip into tiles along x. */
static void scatter_tiled(const stc_bundle *bundle, int operand, int64_t start, int64_t *next, int64_t *end) {
    const stc_axis *x_axis = &bundle->axes[0], *y_axis = &bundle->axes[1];
    int64_t plane = x_axis->length * y_axis->length, strip = x_axis->length * bundle->tile[1];
    odometer outer;
    start_at(&outer, bundle, operand, 2, start / plane);
    for (int64_t at = start % plane; next < end;) {
        int64_t top = at / strip * bundle->tile[1], height = stc_min(bundle->tile[1], y_axis->length - top);
        int64_t tile = bundle->tile[0] * height, in_tile = at % strip % tile;
        int64_t left = at % strip / tile * bundle->tile[0];
        int64_t width = stc_min(bundle->tile[0], x_axis->length - left);
        for (int64_t y = in_tile / width, x = in_tile % width; y < height && next < end; y++, x = 0) {
            int64_t first = (left + x) * x_axis->stride[operand] + (top + y) * y_axis->stride[operand];
            next = fill(next, stc_min(width - x, end - next), outer.offset + first, x_axis->stride[operand]);
        }
        at += width * height - in_tile;
        if (at == plane) at = 0, advance(&outer);
    }
}

void stc_scatter(const stc_bundle *bundle, int operand, int64_t start, int64_t count, int64_t *offsets) {
    if (bundle->listed[operand]) {
        memcpy(offsets, bundle->listed[operand] + start, (size_t)count * sizeof *offsets);
    } else if (bundle->rank <= 1) {
        int64_t stride = bundle->rank ? bundle->axes[0].stride[operand] : 0;
        fill(offsets, count, start * stride, stride);
    } else if (bundle->tile[0]) {
        scatter_tiled(bundle, operand, start, offsets, offsets + count);
    } else {
        scatter_plain(bundle, operand, start, offsets, offsets + count);
    }
}

void stc_block_scatter(const int64_t *offsets, int64_t count, int lanes, int element_bytes, uint32_t *runs) {
    for (; count > 0; count -= lanes, offsets += lanes) {
        int filled = (int)stc_min(lanes, count);
        uint32_t mask = 1u | 1u << filled;
        for (int i = 1; i < filled; i++)
            mask |= (uint32_t)(offsets[i] - offsets[i - 1] != element_bytes) << i;
        *runs++ = mask;
    }
}

/* For how many indices on end the offsets are `stride` apart. */
static int64_t span_with_stride(const stc_bundle *bundle, int operand, int64_t stride) {
    int64_t span = 1;
    for (int d = 0; d < bundle->rank && bundle->axes[d].stride[operand] == span * stride; d++)
        span *= bundle->axes[d].length;
    return span;
}

/* What stc_block_scatter finds, for runs that start at every multiple of `span`, but run by run. */
static void mark_runs(stc_line *line, int64_t span) {
    int64_t next = span - line->start % span, twice = 2 * line->element_bytes;
    bool skips = span == 1 && line->lanes > 1 && line->bundle->rank &&
                 line->bundle->axes->stride[line->operand] == twice;
    uint32_t *runs = line->runs;
    for (int64_t i = 0; i < line->count; i += line->lanes) {
        int filled = (int)stc_min(line->lanes, line->count - i);
        uint32_t mask = span == 1 ? (2u << filled) - 1 : 1u | 1u << filled;
        for (; span > 1 && next < i + filled; next += span) mask |= 1u << (next - i);
        bool evenly = skips && filled == line->lanes;
        for (int lane = 1; evenly && lane < filled; lane++)
            evenly = line->offsets[i + lane] - line->offsets[i] == lane * twice;
        *runs++ = mask | (evenly ? STC_EVERY_SECOND : 0);
    }
}

void stc_line_set(stc_line *line, const stc_bundle *bundle, int64_t start, int64_t count) {
    if (line->bundle == bundle && line->start == start && line->count == count) return;
    line->bundle = bundle, line->start = start, line->count = count;
    stc_scatter(bundle, line->operand, start, count, line->offsets);
    fill(line->offsets + count, STC_MAX_LANES, line->offsets[count - 1], 0);
    if (line->runs && (bundle->tile[0] || stc_is_listed(bundle)))
        stc_block_scatter(line->offsets, count, line->lanes, line->element_bytes, line->runs);
    else if (line->runs)
        mark_runs(line, span_with_stride(bundle, line->operand, line->element_bytes));
}

/* Whether a stretch starts a turn of some axes, and stays within one of the next. */
static bool is_like_first(const stc_bundle *bundle, int64_t start, int64_t count) {
    if (bundle->tile[0] || stc_is_listed(bundle)) return false;
    int64_t inner = 1, turn = bundle->axes->length;
    for (int d = 1; turn < count; d++) inner = turn, turn *= bundle->axes[d].length;
    return start % inner == 0 && start % turn + count <= turn;
}

int64_t stc_line_slide(stc_line *line, const stc_bundle *bundle, int64_t start, int64_t count) {
    int operand = line->operand;
    bool even = start && (stc_has_stride(bundle, operand, start, count, bundle->axes->stride[operand]) ||
                          is_like_first(bundle, start, count));
    stc_line_set(line, bundle, even ? 0 : start, count);
    return even ? stc_offset(bundle, operand, start) : 0;
}

int64_t stc_offset(const stc_bundle *bundle, int operand, int64_t index) {
    int64_t offset = 0;
    if (index || bundle->listed[operand]) stc_scatter(bundle, operand, index, 1, &offset);
    return offset;
}

int64_t stc_box_size(const stc_bundle *bundle, int64_t start, int64_t most) {
    int64_t inner = 1;
    for (int d = 0; d < bundle->rank - 1; d++) {
        const int64_t turn = inner * bundle->axes[d].length, left = turn - start % turn;
        if (left <= most && left < turn) return left;
        if (left > most) break;
        inner = turn;
    }
    return inner == 1 ? most : most / inner * inner;
}

bool stc_has_stride(const stc_bundle *bundle, int operand, int64_t start, int64_t count, int64_t stride) {
    if (count == 1) return true;
    if (stc_is_listed(bundle)) return false;
    int64_t span = span_with_stride(bundle, operand, stride);
    if (bundle->tile[0]) return stride == 0 && span == bundle->size;
    return span == bundle->size || start % span + count <= span;
}

int64_t stc_period(const stc_bundle *bundle, int operand, int lanes) {
    int64_t period = bundle->size;
    for (int d = bundle->rank - 1; d > 0 && !bundle->axes[d].stride[operand]; d--)
        period /= bundle->axes[d].length;
    while (period % lanes && period < bundle->size) period = 2 * stc_min(period, INT64_MAX / 2);
    return period;
}

int64_t stc_least_stride(const stc_bundle *bundle, int operand) {
    int64_t least = INT64_MAX;
    for (int d = 0; d < bundle->rank; d++)
        if (bundle->axes[d].stride[operand]) least = stc_min(least, llabs(bundle->axes[d].stride[operand]));
    return least;
}

/* Whether a bundle starts with a long axis of this stride, which is less than a cache line. */
static bool goes_on(const stc_bundle *bundle, int operand, int64_t stride) {
    return stride < LINE && !stc_is_listed(bundle) && !bundle->tile[0] &&
           llabs(bundle->axes->stride[operand]) == stride && bundle->axes->length >= LONG_AXIS;
}

bool stc_runs_along(const stc_bundle *bundle, const stc_bundle *other, int operand) {
    const int64_t own = stc_least_stride(bundle, operand), others = stc_least_stride(other, operand);
    return own < others ? !goes_on(other, operand, others) : others < own && goes_on(bundle, operand, own);
}

int64_t stc_neighbour_distance(const stc_bundle *bundle, int operand, int element_bytes) {
    if (bundle->rank < 2 || stc_is_listed(bundle) || bundle->axes[1].stride[operand] != element_bytes)
        return 1;
    return bundle->tile[0] ? bundle->tile[0] : bundle->axes[0].length;
}

int64_t stc_list_lines(const stc_view *view, int64_t shift, int64_t *lines, int64_t room) {
    enum { MOST_STARTS = 520 };
    int64_t count = 0, starts[MOST_STARTS];
    for (const stc_term *term = view->term; term < view->term + view->terms; term++) {
        const bool across = stc_runs_along(term->col.bundle, term->row.bundle, term->row.operand);
        const stc_line *inner = across ? &term->col : &term->row, *outer = across ? &term->row : &term->col;
        const int64_t step = stc_least_stride(inner->bundle, inner->operand);
        int64_t found = 0;
        if (step >= LINE) continue;
        uintptr_t base = (uintptr_t)view->data + (uintptr_t)shift,
                  corner = base + (uintptr_t)outer->offsets[0];
        /* An entry stands for its line if it is the first in it. In a long run, the others need no look. */
        int64_t skip =
            stc_has_stride(inner->bundle, inner->operand, inner->start, inner->count, step) ? LINE / step : 1;
        for (int64_t i = 0; i < inner->count && found < MOST_STARTS; i += skip) {
            starts[found] = inner->offsets[i];
            uintptr_t entry = corner + (uintptr_t)inner->offsets[i];
            found +=
                skip > 1 || i == 0 ||
                (stc_is_listed(inner->bundle) ? entry / LINE != (corner + (uintptr_t)starts[found - 1]) / LINE
                                              : (int64_t)(entry % LINE) < step);
        }
        uintptr_t last = corner + (uintptr_t)inner->offsets[inner->count - 1];
        if (found < MOST_STARTS && last / LINE != (corner + (uintptr_t)starts[found - 1]) / LINE)
            starts[found++] = inner->offsets[inner->count - 1];
        for (int64_t o = 0; o < outer->count && count + found <= room; o++) {
            if (o && llabs(outer->offsets[o] - outer->offsets[o - 1]) < step) continue; /* the same lines */
            for (int64_t i = 0; i < found; i++)
                lines[count + i] = (int64_t)(base + (uintptr_t)(outer->offsets[o] + starts[i]));
            count += found;
        }
    }
    return count;
}
