/* The register tile, and the ways in which it reaches C. */
#ifndef TILE_VECTORS
#define TILE_VECTORS 3
#endif
#define MR (TILE_VECTORS * LANES)
#define SPAN_BYTES (TILE_VECTORS * VECTOR_BYTES)
#define EACH_VECTOR                                                                                          \
    UNROLL for (int j = 0; j < columns; j++) UNROLL                                                          \
        for (int v = 0; v < vectors; v++)

typedef struct {
    vec column[NR][TILE_VECTORS];
} tile;

/* Three real products: a real vector goes into both parts of a complex C. */
INLINE void update_both_parts(char *c, vec x, stc_scalar weight, stc_scalar keep) {
    vec factor = alternate((real)weight.re, (real)weight.im);
    vec halves[2] = {SHUFFLE(x, x, DOUBLED, 0) * factor, SHUFFLE(x, x, DOUBLED, REALS / 2) * factor};
    UNROLL for (int h = 0; h < 2; h++, c += VECTOR_BYTES)
        store(c, is_zero(keep) ? halves[h] : halves[h] + scale(load(c), keep));
}

INLINE void scatter_both_parts(char *base, const int64_t *offsets, int count, vec x, stc_scalar weight,
                               stc_scalar keep) {
    real held[LANES][2] = {{0}};
    for (int i = 0; i < count && !is_zero(keep); i++) memcpy(held[i], base + offsets[i], sizeof held[i]);
    update_both_parts((char *)held, x, weight, keep);
    for (int i = 0; i < count; i++) memcpy(base + offsets[i], held[i], sizeof held[i]);
}

INLINE bool is_mostly_scattered(const uint32_t *runs) {
    int scattered = 0;
    UNROLL for (int v = 0; v < TILE_VECTORS; v++) {
#ifdef STORE_WORDS
        if (few_runs(runs[v])) continue;
#endif
        scattered += runs[v] != REGULAR;
    }
    return 2 * scattered > TILE_VECTORS;
}

/* A whole tile, entry by entry, with the columns' addresses in registers. */
INLINE void scatter_tile(bool adds, const stc_view *c, const stc_term *term, const tile *product, int64_t i,
                         int64_t j0) {
    const int64_t *rows = term->row.offsets + i;
    char *column[NR];
    UNROLL for (int j = 0; j < NR; j++)
        column[j] = c->data + term->col.offsets[j0 + j];
    for (int r = 0; r < MR; r++) {
        const int64_t row = rows[r];
        UNROLL for (int j = 0; j < NR; j++) {
            const real *from = (const real *)product->column[j] + r * PARTS;
            real *to = (real *)(column[j] + row);
            if (!adds) memcpy(to, from, ELEMENT_BYTES);
            for (int part = 0; adds && part < PARTS; part++) to[part] += from[part];
        }
    }
}

/* Entries i and on of `count` scales. Lanes past the end get the last one. */
INLINE vec load_scales(const char *scales, int64_t i, int64_t count) {
    const char *first = scales + i * ELEMENT_BYTES;
    return i + LANES <= count ? load(first) : load_strided(first, ELEMENT_BYTES, (int)(count - i));
}

/* Undoes what packing did to the rows and columns of one block. */
static const tile *unscale(tile *to, const tile *from, const stc_term *term, int64_t i, int vectors,
                           int64_t j0, int columns) {
    for (int v = 0; v < vectors; v++) {
        vec by_row = 1 / load_scales(term->scales[0], i + v * LANES, term->row.count);
        for (int j = 0; j < columns; j++)
            to->column[j][v] =
                from->column[j][v] * by_row * (1 / real_at(term->scales[1] + (j0 + j) * REAL_BYTES));
    }
    return to;
}

/* From a tile in memory, whatever C is like. */
static __attribute__((noinline)) void write_back(const stc_view *c, const tile *sum, int64_t i,
                                                 int most_vectors, int64_t j0, int most_columns) {
    for (const stc_term *term = c->term; term < c->term + c->terms; term++) {
        const int vectors = (int)stc_min(most_vectors, stc_ceil_div(term->row.count, LANES) - i / LANES);
        const int columns = (int)stc_min(most_columns, term->col.count - j0);
        tile own;
        const tile *product =
            PARTS == 1 && term->scales[0] ? unscale(&own, sum, term, i, vectors, j0, columns) : sum;
        const int64_t *rows = term->row.offsets + i, *cols = term->col.offsets + j0;
        const uint32_t *runs = term->row.runs + i / LANES;
        const stc_scalar weight = term->weight, keep = term->keep;
        bool both_parts = PARTS == 1 && c->type != TYPE,
             real_factors = !both_parts && weight.im == 0 && keep.im == 0;
        bool by_entries = real_factors && weight.re == 1 && columns == NR && i + MR <= term->row.count &&
                          is_mostly_scattered(runs);
        if (by_entries && (keep.re == 0 || keep.re == 1)) {
            keep.re == 0 ? scatter_tile(false, c, term, product, i, j0)
                         : scatter_tile(true, c, term, product, i, j0);
            continue;
        }
        for (int v = 0; v < vectors; v++, rows += LANES) {
            if (real_factors && weight.re == 1 && keep.re == 0)
                store_blocks(columns, &product->column[0][v], TILE_VECTORS, c->data, cols, rows, runs[v]);
            else if (both_parts && runs[v] == REGULAR)
                for (int j = 0; j < columns; j++)
                    update_both_parts(c->data + cols[j] + rows[0], product->column[j][v], weight, keep);
            else if (both_parts)
                for (int j = 0; j < columns; j++)
                    scatter_both_parts(c->data + cols[j], rows, filled_lanes(runs[v]), product->column[j][v],
                                       weight, keep);
            else
                for (int j = 0; j < columns; j++)
                    update_block(c->data + cols[j], rows, runs[v], product->column[j][v], weight, keep);
        }
    }
}

/* The corners of a tile whose blocks are all regular. Copies, as a store could be taken to change the
 * originals. */
typedef struct {
    char *row[TILE_VECTORS];
    int64_t col[NR];
} tile_place;

INLINE tile_place place_of(int vectors, int columns, char *data, const int64_t *rows, const int64_t *cols) {
    tile_place place;
    UNROLL for (int v = 0; v < vectors; v++)
        place.row[v] = data + rows[v * LANES];
    UNROLL for (int j = 0; j < columns; j++)
        place.col[j] = cols[j];
    return place;
}

/* For one of two branches. Otherwise gcc works out all of a tile's addresses before them, and spills most. */
INLINE char *disguised(char *data) {
    __asm__("" : "+r"(data));
    return data;
}

/* Straight from the registers, with real factors. */
INLINE void write_regular(int vectors, int columns, char *data, const int64_t *rows, const int64_t *cols,
                          const tile *sum, real weight, real keep) {
    if (keep != 0) {
        const tile_place c = place_of(vectors, columns, data, rows, cols);
        EACH_VECTOR store(c.row[v] + c.col[j], load(c.row[v] + c.col[j]) * keep + sum->column[j][v] * weight);
    } else {
        const tile_place c = place_of(vectors, columns, disguised(data), rows, cols);
        EACH_VECTOR store(c.row[v] + c.col[j], sum->column[j][v] * weight);
    }
}

/* The same with no factors. */
INLINE void store_regular(int vectors, int columns, char *data, const int64_t *rows, const int64_t *cols,
                          const tile *sum, bool streams) {
    if (HAS_STREAMS && streams) {
        const tile_place c = place_of(vectors, columns, disguised(data), rows, cols);
        EACH_VECTOR STREAM(c.row[v] + c.col[j], sum->column[j][v]);
    } else {
        const tile_place c = place_of(vectors, columns, data, rows, cols);
        EACH_VECTOR store(c.row[v] + c.col[j], sum->column[j][v]);
    }
}

/* The same at an edge of C, which leaves so many lanes of the last vector, and so many columns. */
INLINE void store_edge(int vectors, int columns, int last_lanes, int64_t width, char *data,
                       const int64_t *rows, const int64_t *cols, const tile *sum) {
    const tile_place c = place_of(vectors, columns, data, rows, cols);
    EACH_VECTOR {
        if (j >= width) continue;
        char *to = c.row[v] + c.col[j];
        v < vectors - 1 || last_lanes == LANES ? store(to, sum->column[j][v])
                                               : store_first(to, sum->column[j][v], last_lanes);
    }
}

/* Entry by entry, whatever C is like. */
INLINE void store_scattered(int vectors, int columns, char *data, const int64_t *rows, const int64_t *cols,
                            const tile *sum) {
    char *column[NR];
    UNROLL for (int j = 0; j < columns; j++)
        column[j] = data + cols[j];
    UNROLL for (int r = 0; r < vectors * LANES; r++) {
        const int64_t row = rows[r];
        UNROLL for (int j = 0; j < columns; j++) {
            const vec x = sum->column[j][r / LANES]; /* or gcc 14 keeps the whole tile in memory */
            UNROLL for (int part = 0; part < PARTS; part++)
                ((real *)(column[j] + row))[part] = x[r % LANES * PARTS + part];
        }
    }
}

static void unpack(const stc_view *c, const stc_panels *from) {
    const stc_term *term = c->term;
    for (int64_t j = 0; j < term->col.count; j++)
        for (int64_t i = 0; i < term->row.count; i += LANES) {
            vec x = load(from->data + (j * from->width + i) * ELEMENT_BYTES);
            update_block(c->data + term->col.offsets[j], term->row.offsets + i, term->row.runs[i / LANES],
                         keep_first(x, (int)stc_min(LANES, term->row.count - i)), term->weight, term->keep);
        }
}

/* The part of a run that can bypass the caches, in bytes from its start. */
typedef struct {
    int64_t first, end;
} whole_lines;

INLINE whole_lines whole_lines_of(const char *run, int64_t bytes) {
    const int64_t first = stc_min(bytes, (int64_t)(-(uintptr_t)run % 64));
    return (whole_lines){first, bytes - (bytes - first) % 64};
}

INLINE void stream_run(char *run, const char *from, int64_t bytes) {
    const whole_lines lines = whole_lines_of(run, bytes);
    if (lines.first) memcpy(run, from, (size_t)lines.first);
    for (int64_t at = lines.first; at < lines.end; at += VECTOR_BYTES) STREAM(run + at, load(from + at));
    if (lines.end < bytes) memcpy(run + lines.end, from + lines.end, (size_t)(bytes - lines.end));
}

/* A run that is streamed piece by piece from one buffer. The end of a piece that does not fill a cache line
 * waits for the next, in the line before the buffer. */
typedef struct {
    char *end; /* in C */
    int64_t waiting;
} open_run;

INLINE void close_run(open_run *run, const char *buffer) {
    if (run->waiting) memcpy(run->end - run->waiting, buffer - run->waiting, (size_t)run->waiting);
    run->waiting = 0;
}

INLINE void stream_piece(open_run *run, char *to, char *buffer, int64_t bytes) {
    if (to != run->end) close_run(run, buffer);
    const int64_t held = run->waiting + bytes, left = stc_min(held, (int64_t)((uintptr_t)(to + bytes) % 64));
    stream_run(to - run->waiting, buffer - run->waiting, held - left);
    if (left) memmove(buffer - 64, buffer + bytes - 64, 64);
    *run = (open_run){to + bytes, left};
}

static void stream_zeros(char *run, int64_t bytes) {
    const whole_lines lines = whole_lines_of(run, bytes);
    memset(run, 0, (size_t)lines.first), memset(run + lines.end, 0, (size_t)(bytes - lines.end));
    for (int64_t at = lines.first; at < lines.end; at += VECTOR_BYTES) STREAM(run + at, (vec){0});
    END_STREAMS();
}

INLINE bool is_regular(const stc_view *c, int64_t i, int vectors) {
    uint32_t differs = 0;
    for (const stc_term *term = c->term; term < c->term + c->terms; term++)
        for (int v = 0; v < vectors; v++) differs |= term->row.runs[i / LANES + v] ^ REGULAR;
    return !differs;
}

/* Whether every vector of a view's only term starts on a multiple of its size. */
INLINE bool is_aligned(const stc_view *c) {
    const stc_line *row = &c->term->row, *col = &c->term->col;
    uintptr_t bits = (uintptr_t)c->data;
    for (int64_t i = 0; i < row->count; i += LANES) bits |= (uintptr_t)row->offsets[i];
    for (int64_t j = 0; j < col->count; j++) bits |= (uintptr_t)col->offsets[j];
    return bits % VECTOR_BYTES == 0;
}

/* One for each term, and none for each row. */
INLINE bool has_real_factors(const stc_view *c) {
    bool all = c->type == TYPE && !c->term->scales[0];
    for (int t = 0; t < c->terms; t++) all &= c->term[t].weight.im == 0 && c->term[t].keep.im == 0;
    return all;
}
