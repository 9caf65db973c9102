/* Packs a sum of blocks into panels, reading along whichever way the operand lies in memory. */

/* How the operand's elements become the kernel's. */
typedef enum {
    SAME_TYPE,
    WIDENED,     /* single precision into double */
    PROMOTED,    /* real, of either precision, into complex */
    SCALED,      /* real, with a factor for each row */
    MIXED_PARTS, /* complex into real, as a weighted sum of the two parts */
} conversion;

enum { HAS_SLABS = 1 < PIECE_LANES && PIECE_LANES < LANES };
enum { PACK_COLUMNS = 4, ROWS_AHEAD = 256 / ELEMENT_BYTES, MOVES_AHEAD = 384 / VECTOR_BYTES };

typedef float single_vec __attribute__((vector_size(REALS * sizeof(float))));

#define GATHERED_SINGLE(i, offsets) ((const float *)(base + offsets[i / PARTS]))[i % PARTS]
#define GATHERED_REAL(i, type) (i % 2 ? 0 : (real) * (const type *)(base + offsets[i / PARTS]))
#define ADJACENT_REAL(i, type) (i % 2 ? 0 : (real)((const type *)first)[i / 2])

/* One term's share of a vector. */
INLINE vec load_weighted(conversion how, const char *base, const int64_t *offsets, uint32_t runs,
                         const stc_term *term) {
    stc_scalar weight = term->weight;
    if (how == PROMOTED) {
        bool single = term->row.element_bytes == sizeof(float);
        const char *first = base + offsets[0];
        if (runs == REGULAR)
            return (single ? (vec){EACH(ADJACENT_REAL, float)} : (vec){EACH(ADJACENT_REAL, real)}) *
                   (real)weight.re;
        return (single ? (vec){EACH(GATHERED_REAL, float)} : (vec){EACH(GATHERED_REAL, real)}) *
               (real)weight.re;
    }
    if (how == SAME_TYPE || how == SCALED) return load_block(base, offsets, runs) * (real)weight.re;
    if (how == WIDENED) {
        if (runs != REGULAR) return (vec){EACH(GATHERED_SINGLE, offsets)} * (real)weight.re;
        single_vec x;
        memcpy(&x, base + offsets[0], sizeof x);
        return __builtin_convertvector(x, vec) * (real)weight.re;
    }
    vec x, y;
    if (runs == REGULAR)
        x = load(base + offsets[0]), y = load(base + offsets[0] + VECTOR_BYTES);
    else
        x = GATHER(2 * REAL_BYTES, base + offsets[lane]),
        y = GATHER(2 * REAL_BYTES, base + offsets[lane + REALS / 2]);
    return SHUFFLE(x, y, EVERY_OTHER, 0) * (real)weight.re + SHUFFLE(x, y, EVERY_OTHER, 1) * (real)weight.im;
}

/* The factors of a term's block of rows. Lanes past the end get the last row's, as they hold its entries. */
INLINE vec row_scales(conversion how, const stc_term *term, int64_t i) {
    return how == SCALED ? load_scales(term->scales[0], i, term->row.count) : splat(1);
}

INLINE void put(char *to, vec x, const stc_panels *panels) {
    store(to, x);
    if (PARTS == 2 && panels->with_rotated) store(to + panels->width * ELEMENT_BYTES, times_i(x));
}

/* Its columns then lie `leap` apart. */
INLINE void put_transposed(vec square[LANES], char *to, int64_t leap, const stc_panels *panels) {
    transpose(LANES, square);
    UNROLL for (int j = 0; j < LANES; j++)
        put(to + j * leap, square[j], panels);
}

/* Steps from one block of rows to the next, in the first column of the panels. */
typedef struct {
    char *at;
    int64_t row; /* within the panel */
} panel_cursor;

INLINE void next_block(panel_cursor *cursor, const stc_panels *panels) {
    cursor->at += VECTOR_BYTES, cursor->row += LANES;
    if (cursor->row == panels->width)
        cursor->at += panels->panel_bytes - panels->width * ELEMENT_BYTES, cursor->row = 0;
}

INLINE int64_t column_bytes(const stc_panels *panels) {
    return panels->width * ELEMENT_BYTES * (1 + panels->with_rotated);
}

INLINE void prefetch_source(conversion how, const char *base, int64_t offset) {
    prefetch_near(base, offset);
    if (how == MIXED_PARTS) prefetch_near(base, offset + VECTOR_BYTES);
}

/* A block of rows in the few columns from p on. Each term is gathered or not on its own. */
INLINE void sum_columns(conversion how, int terms, int columns, const stc_view *view, int64_t i, int64_t p,
                        vec *sum) {
    UNROLL for (int j = 0; j < columns; j++)
        sum[j] = splat(-0.0f);
    for (const stc_term *term = view->term; term < view->term + terms; term++) {
        const int64_t *row = term->row.offsets + i, *col = term->col.offsets + p;
        const uint32_t runs = term->row.runs[i / LANES];
        vec x[PACK_COLUMNS], factor = row_scales(how, term, i) * (real)term->weight.re;
        const bool is_as_stored = how == SAME_TYPE || how == SCALED;
        if (is_as_stored) load_blocks(columns, x, view->data, col, row, runs);
        UNROLL for (int j = 0; j < columns; j++)
            sum[j] += is_as_stored ? x[j] * factor : load_weighted(how, view->data + col[j], row, runs, term);
    }
}

/* Memory runs down the columns: a few are copied side by side. */
INLINE void pack_by_columns(conversion how, int terms, const stc_view *view, const stc_panels panels) {
    const stc_term *term = view->term;
    int64_t rows = term->row.count, cols = term->col.count, step = column_bytes(&panels);
    for (int64_t p = 0; p < cols; p += PACK_COLUMNS) {
        panel_cursor to = {panels.data + p * step, 0};
        for (int64_t i = 0; i < rows; i += LANES, next_block(&to, &panels)) {
            int64_t row_ahead = i + ROWS_AHEAD, col_ahead = p;
            if (row_ahead >= rows)
                row_ahead = rows > ROWS_AHEAD ? row_ahead - rows : i, col_ahead += PACK_COLUMNS;
            for (int t = 0; t < terms; t++) UNROLL
                for (int j = 0; j < PACK_COLUMNS; j++)
                    prefetch_source(how, view->data + term[t].row.offsets[row_ahead],
                                    term[t].col.offsets[col_ahead + j]);
            vec sum[PACK_COLUMNS];
            sum_columns(how, terms, PACK_COLUMNS, view, i, p, sum);
            UNROLL for (int j = 0; j < PACK_COLUMNS; j++) {
                prefetch_to_write(to.at, (j + PACK_COLUMNS) * step);
                if (p + j < cols) put(to.at + j * step, sum[j], &panels);
            }
        }
    }
}

/* Whether so many offsets, `distance` apart, lie `bytes` apart in memory. */
INLINE bool are_evenly_spaced(const int64_t *offsets, int64_t count, int64_t distance, int64_t bytes) {
    const int64_t last = (count - 1) * distance;
    if (offsets[last] - offsets[0] != (count - 1) * bytes) return false;
    int64_t differs = 0;
    for (int64_t p = 0; p < last; p += distance) differs |= (offsets[p + distance] - offsets[p]) ^ bytes;
    return !differs;
}

/* The same for the columns of all terms, from `first` on. */
static bool are_spaced(const stc_view *view, int64_t first, int64_t count, int64_t distance, int64_t bytes) {
    if (first < 0 || first + (count - 1) * distance >= view->term->col.count) return false;
    for (int t = 0; t < view->terms; t++)
        if (!are_evenly_spaced(view->term[t].col.offsets + first, count, distance, bytes)) return false;
    return true;
}

/* Neighbouring columns that are transposed together: a square, a slab of one piece's width, or one alone. */
typedef struct {
    int16_t first, width;
} move;

/* Covers the columns with the widest moves that fit, which may overlap. */
static int cover_columns(const stc_view *view, int64_t distance, bool with_slabs, move *moves) {
    const stc_line *col = &view->term->col;
    const int64_t bytes = stc_type_bytes(view->type);
    int count = 0;
    if (distance == 1 && col->count >= LANES && are_spaced(view, 0, col->count, 1, bytes)) {
        for (int64_t p = 0; p < col->count; p += LANES)
            moves[count++] = (move){(int16_t)stc_min(p, col->count - LANES), LANES};
        return count;
    }
    bool covered[STC_MAX_KC];
    memset(covered, 0, (size_t)col->count);
    for (int64_t p = 0; p < col->count; p++) {
        if (covered[p]) continue;
        int64_t run = 1;
        while (run < LANES && p + run * distance < col->count &&
               col->offsets[p + run * distance] - col->offsets[p] == run * bytes)
            run++;
        const bool has_slabs = with_slabs && HAS_SLABS;
        int64_t width = has_slabs && run <= PIECE_LANES ? PIECE_LANES : LANES, first;
        for (;; width = has_slabs && width == LANES ? PIECE_LANES : 1) {
            first = p - stc_max(0, width - run) * distance;
            if (width == 1 || are_spaced(view, first, width, distance, bytes)) break;
        }
        for (int j = 0; j < width; j++) covered[first + j * distance] = true;
        moves[count++] = (move){(int16_t)first, (int16_t)width};
    }
    return count;
}

/* Memory runs along the rows: squares are summed and then transposed in registers. */
INLINE void pack_by_rows(conversion how, int terms, const stc_view *view, const stc_panels panels,
                         int64_t distance) {
    const stc_term *term = view->term;
    const bool with_slabs = HAS_SLABS && how == SAME_TYPE && view->terms == 1;
    move moves[STC_MAX_KC];
    int count = cover_columns(view, distance, with_slabs, moves);
    int64_t rows = term->row.count, step = column_bytes(&panels);
    panel_cursor to = {panels.data, 0};
    for (int64_t i = 0; i < rows; i += LANES, next_block(&to, &panels)) {
        for (int now = 0; now < count; now++) {
            const int64_t p = moves[now].first;
            if (moves[now].width == 1) {
                vec sum;
                sum_columns(how, terms, 1, view, i, p, &sum);
                put(to.at + p * step, sum, &panels);
                continue;
            }
            int64_t row_ahead = i, move_ahead = now + stc_min(MOVES_AHEAD, count);
            if (move_ahead >= count) move_ahead -= count, row_ahead += i + LANES < rows ? LANES : 0;
            const int64_t col_ahead = moves[move_ahead].first;
            if (with_slabs && moves[now].width < LANES) {
                const char *from[LANES];
                UNROLL for (int j = 0; j < LANES; j++) {
                    prefetch_near(view->data + term->col.offsets[col_ahead],
                                  term->row.offsets[row_ahead + j]);
                    from[j] = view->data + term->row.offsets[i + j];
                }
                vec slab[PIECE_LANES];
                load_slab(slab, from, term->col.offsets[p]);
                UNROLL for (int j = 0; j < PIECE_LANES; j++)
                    put(to.at + (p + j * distance) * step, slab[j] * (real)term->weight.re, &panels);
                continue;
            }
            vec square[LANES];
            UNROLL for (int j = 0; j < LANES; j++)
                square[j] = splat(-0.0f);
            for (int t = 0; t < terms; t++) {
                const char *column = view->data + term[t].col.offsets[p];
                const int64_t *offsets = term[t].row.offsets;
                UNROLL for (int j = 0; j < LANES; j++) {
                    prefetch_source(how, view->data + term[t].col.offsets[col_ahead], offsets[row_ahead + j]);
                    real scale =
                        how == SCALED ? ((const real *)term[t].scales[0])[stc_min(i + j, rows - 1)] : 1;
                    square[j] += load_weighted(how, column, offsets + i + j, REGULAR, &term[t]) * scale;
                }
            }
            put_transposed(square, to.at + p * step, distance * step, &panels);
        }
    }
}

/* With a distance of 0, memory runs down the columns. */
INLINE void pack_as(conversion how, int terms, const stc_view *view, const stc_panels *panels,
                    int64_t distance) {
    if (distance)
        pack_by_rows(how, terms, view, *panels, distance);
    else
        pack_by_columns(how, terms, view, *panels);
}

#include "copy.h" /* which builds on the above */

static void pack_along(const stc_view *view, const stc_panels *panels, int64_t distance) {
    if (distance == 1 && stream_by_rows(view, panels)) return;
    if ((panels->from_cache || has_long_runs(view, distance)) && copy(view, panels, distance)) return;
    if (PARTS == 1 && stc_is_complex(view->type))
        pack_as(MIXED_PARTS, view->terms, view, panels, distance);
    else if (PARTS == 2 && !stc_is_complex(view->type))
        pack_as(PROMOTED, view->terms, view, panels, distance);
    else if (REAL_BYTES == 8 && view->type != TYPE)
        pack_as(WIDENED, view->terms, view, panels, distance);
    else if (view->terms == 1)
        pack_as(SAME_TYPE, 1, view, panels, distance);
    else
        pack_as(SAME_TYPE, view->terms, view, panels, distance);
}

static void pack(const stc_view *view, const stc_panels *panels) {
    const stc_line *row = &view->term->row, *col = &view->term->col;
    const bool columns_are_nearer =
        stc_least_stride(col->bundle, col->operand) < stc_least_stride(row->bundle, row->operand);
    const bool along_rows = stc_runs_along(col->bundle, row->bundle, row->operand);
    /* Short runs are worth transposing only from a cache, and only if they are copied as they are. */
    const bool is_plain_copy = panels->from_cache && view->terms == 1 && view->type == TYPE;
    const bool by_rows = columns_are_nearer && (along_rows || is_plain_copy);
    int64_t distance = by_rows ? stc_neighbour_distance(col->bundle, col->operand, row->element_bytes) : 0;
    stc_panels to = *panels;
    to.from_cache |= along_rows && !by_rows; /* its order is then that of memory, which the CPU follows */
    if (PARTS == 1 && view->term->scales[0])
        pack_as(SCALED, view->terms, view, &to, distance);
    else
        pack_along(view, &to, distance);
}
