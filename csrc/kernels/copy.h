/* Packs what needs no prefetching, so that only the count of instructions matters. The terms must be shifted
 * copies of the first, so that one address serves them all. */
enum { SELF_FETCHED_BYTES = 1024, GATHERED_FROM = 48, ALIASED_SQUARES = 8, L1_WAYS = 8 };

typedef struct {
    int64_t shift[STC_MAX_TERMS];
    vec weight[STC_MAX_TERMS];
} shifted_sum;

static bool is_shifted(const stc_line *line, const stc_line *first) {
    int64_t shift = *line->offsets - *first->offsets, differs = 0;
    for (int64_t i = 0; i < line->count; i++) differs |= (line->offsets[i] - first->offsets[i]) ^ shift;
    return !differs;
}

/* With no terms, a plain copy. */
INLINE vec add_terms(int terms, const shifted_sum *sum, const char *p) {
    vec x = terms ? load(p) * sum->weight[0] : load(p);
    UNROLL for (int t = 1; t < terms; t++)
        x += load(p + sum->shift[t]) * sum->weight[t];
    return x;
}

INLINE vec load_sum(conversion how, int terms, const shifted_sum *sum, const char *p) {
    vec x = add_terms(terms, sum, p);
    if (how == SAME_TYPE) return x;
    vec y = add_terms(terms, sum, p + VECTOR_BYTES);
    return SHUFFLE(x, y, EVERY_OTHER, 0) + SHUFFLE(x, y, EVERY_OTHER, 1);
}

INLINE void gather_columns(int columns, const stc_view *view, int64_t i, int64_t p, char *to,
                           const stc_panels *panels) {
    vec sum[PACK_COLUMNS];
    if (PARTS == 1 && view->type != TYPE)
        sum_columns(MIXED_PARTS, view->terms, columns, view, i, p, sum);
    else
        sum_columns(SAME_TYPE, view->terms, columns, view, i, p, sum);
    UNROLL for (int j = 0; j < columns; j++)
        put(to + (p + j) * column_bytes(panels), sum[j], panels);
}

static __attribute__((noinline)) void gather_block(const stc_view *view, int64_t i, int64_t p, int64_t end,
                                                   char *to, const stc_panels *panels) {
    const stc_panels copy = *panels;
    for (; p + PACK_COLUMNS <= end; p += PACK_COLUMNS) gather_columns(PACK_COLUMNS, view, i, p, to, &copy);
    for (; p < end; p++) gather_columns(1, view, i, p, to, &copy);
}

INLINE void copy_blocks(int blocks, conversion how, int terms, const shifted_sum *sum, const stc_view *view,
                        int64_t i, char *to, const stc_panels panels) {
    const stc_term *term = view->term;
    const char *row[TILE_VECTORS];
    UNROLL for (int v = 0; v < blocks; v++)
        row[v] = view->data + term->row.offsets[i + v * LANES];
    const int64_t *col = term->col.offsets, *end = col + term->col.count, step = column_bytes(&panels);
    for (; col < end; col++, to += step) {
        const int64_t offset = *col;
        UNROLL for (int v = 0; v < blocks; v++)
            put(to + v * VECTOR_BYTES, load_sum(how, terms, sum, row[v] + offset), &panels);
    }
}

/* Several columns share the work of finding a block's runs. Past the last column, the offsets repeat. */
static __attribute__((noinline)) void copy_irregular(const stc_view *view, int64_t i, char *to,
                                                     const stc_panels panels) {
    enum { SIDE = 8 };
    const stc_line *row = &view->term->row, *col = &view->term->col;
    const int64_t count = col->count, step = column_bytes(&panels);
    for (int64_t p = 0; p < count; p += SIDE) {
        vec x[SIDE];
        load_blocks(SIDE, x, view->data, col->offsets + p, row->offsets + i, row->runs[i / LANES]);
        UNROLL for (int j = 0; j < SIDE; j++)
            if (p + j < count) put(to + (p + j) * step, x[j], &panels);
    }
}

INLINE void copy_by_columns(conversion how, int terms, const shifted_sum *sum, const stc_view *view,
                            const stc_panels panels) {
    const stc_line *row = &view->term->row, *col = &view->term->col;
    panel_cursor to = {panels.data, 0};
    for (int64_t i = 0; i < row->count; i += LANES, next_block(&to, &panels)) {
        const uint32_t *runs = row->runs + i / LANES;
        if (to.row + MR <= panels.width && i + MR <= row->count && is_regular(view, i, TILE_VECTORS)) {
            copy_blocks(TILE_VECTORS, how, terms, sum, view, i, to.at, panels);
            for (int v = 1; v < TILE_VECTORS; v++) i += LANES, next_block(&to, &panels);
        } else if (*runs == REGULAR) {
            copy_blocks(1, how, terms, sum, view, i, to.at, panels);
        } else if (terms) {
            gather_block(view, i, 0, col->count, to.at, &panels);
        } else {
            copy_irregular(view, i, to.at, panels);
        }
    }
}

INLINE vec load_across(const char *const *rows, int64_t offset) {
    return GATHER(ELEMENT_BYTES, rows[lane] + offset);
}

/* Neighbouring columns of a block of rows. */
INLINE void put_square(conversion how, int terms, const shifted_sum *sum, const char *const *rows,
                       int64_t offset, char *to, int64_t leap, const stc_panels *panels) {
    vec square[LANES];
    UNROLL for (int j = 0; j < LANES; j++)
        square[j] = load_sum(how, terms, sum, rows[j] + offset);
    put_transposed(square, to, leap, panels);
}

INLINE void put_slab(const char *const *rows, int64_t offset, char *to, int64_t leap,
                     const stc_panels *panels) {
    vec slab[PIECE_LANES];
    load_slab(slab, rows, offset);
    UNROLL for (int j = 0; j < PIECE_LANES; j++)
        put(to + j * leap, slab[j], panels);
}

/* Rows a multiple of a page apart share a set of L1, which cannot hold a line of each for every term. So one
 * row at a time is summed, for several squares. */
INLINE void copy_aliased_squares(int terms, const shifted_sum *sum, const char *const *rows,
                                 const int64_t *col, const move *moves, char *to, const stc_panels *panels,
                                 int64_t leap) {
    vec squares[ALIASED_SQUARES][LANES];
    for (int j = 0; j < LANES; j++) UNROLL
        for (int s = 0; s < ALIASED_SQUARES; s++)
            squares[s][j] = add_terms(terms, sum, rows[j] + col[moves[s].first]);
    for (int s = 0; s < ALIASED_SQUARES; s++) {
        vec square[LANES];
        UNROLL for (int j = 0; j < LANES; j++)
            square[j] = squares[s][j];
        put_transposed(square, to + moves[s].first * column_bytes(panels), leap, panels);
    }
}

/* A zero block picks its entries out of long rows, which come from memory. It reads a vector's worth of them
 * side by side, and fetches each a little ahead, unless the CPU is faster by itself. */
static __attribute__((noinline)) void gather_rows(const stc_view *view, const stc_panels panels) {
    enum { AHEAD_BYTES = 384 };
    const stc_line *row = &view->term->row;
    const int64_t *col = view->term->col.offsets, count = view->term->col.count, step = column_bytes(&panels);
    const bool fetches = !view->intel_memory;
    panel_cursor block = {panels.data, 0};
    for (int64_t i = 0; i < row->count; i += LANES, next_block(&block, &panels)) {
        const char *rows[LANES];
        UNROLL for (int j = 0; j < LANES; j++)
            rows[j] = view->data + row->offsets[i + j];
        for (int64_t p = 0; p < count; p++) {
            UNROLL for (int j = 0; j < LANES; j++)
                if (fetches && p % 2 == 0) prefetch_near(rows[j], col[p] + AHEAD_BYTES);
            put(block.at + p * step, load_across(rows, col[p]), &panels);
        }
    }
}

/* The same for AMD's cores with AVX-512, which rather fetch the next rows, one after the other. */
static __attribute__((noinline)) void gather_rows_in_order(const stc_view *view, const stc_panels panels) {
    enum { MOST_LINES_PER_STEP = 4 }; /* more would hold up the loads */
    const stc_line *row = &view->term->row;
    const int64_t *col = view->term->col.offsets, count = view->term->col.count, step = column_bytes(&panels);
    const char *data = view->data;
    stc_view first_row = {view->data, view->type, 1, {*view->term}};
    first_row.term->row.count = 1;
    int64_t lines[STC_MAX_KC];
    const int64_t line_count = stc_list_lines(&first_row, 0, lines, STC_MAX_KC);
    const int64_t steps_per_row = stc_ceil_div(count, LANES);
    const int64_t lines_per_step = stc_min(MOST_LINES_PER_STEP, stc_ceil_div(line_count, steps_per_row));
    panel_cursor block = {panels.data, 0};
    for (int64_t i = 0; i < row->count; i += LANES, next_block(&block, &panels)) {
        const char *rows[LANES];
        UNROLL for (int j = 0; j < LANES; j++)
            rows[j] = data + row->offsets[i + j];
        char *to = block.at;
        for (int64_t p = 0, later = row->start + i + LANES; p < count; later++) {
            const int64_t leap =
                stc_offset(row->bundle, row->operand, stc_min(later, row->bundle->size - 1)) - *row->offsets;
            const int64_t *line = lines, end = stc_min(count, p + steps_per_row);
            for (; p < end; p++, to += step) {
                for (int64_t q = 0; q < lines_per_step && line < lines + line_count; q++)
                    prefetch_far(NULL, *line++ + leap);
                put(to, load_across(rows, col[p]), &panels);
            }
        }
    }
}

/* Whether so few entries have a neighbour after them that squares would not pay. */
static bool is_long_and_sparse(const stc_line *line) {
    int64_t neighbours = 0;
    for (int64_t i = 1; i < line->count; i++)
        neighbours += line->offsets[i] - line->offsets[i - 1] == ELEMENT_BYTES;
    return line->count > GATHERED_FROM && neighbours < line->count * (VECTOR_BYTES == 64 ? 3 : 4) / 6;
}

INLINE void copy_by_rows(conversion how, int terms, const shifted_sum *sum, const stc_view *view,
                         const stc_panels panels, int64_t distance) {
    const stc_line *row = &view->term->row;
    const int64_t *col = view->term->col.offsets, step = column_bytes(&panels), leap = distance * step;
    const stc_bundle *bundle = view->term->col.bundle; /* staging has none */
    move moves[STC_MAX_KC];
    if (!terms && bundle && stc_is_listed(bundle) && is_long_and_sparse(&view->term->col)) {
        VECTOR_BYTES == 64 && !view->intel_memory ? gather_rows_in_order(view, panels)
                                                  : gather_rows(view, panels);
        return;
    }
    int count = cover_columns(view, distance, !terms, moves), aliased = 0;
    if (how == SAME_TYPE && terms * LANES > L1_WAYS && panels.from_cache &&
        (row->offsets[1] - row->offsets[0]) % STC_L1_WAY_BYTES == 0)
        while (aliased < count && moves[aliased].width == LANES) aliased++;
    panel_cursor to = {panels.data, 0};
    const char *data = view->data;
    const int64_t *offsets = row->offsets, height = row->count;
    const bool has_squares = count < view->term->col.count;
    for (int64_t i = 0; i < height; i += LANES, next_block(&to, &panels)) {
        const char *rows[LANES];
        UNROLL for (int j = 0; j < LANES; j++)
            rows[j] = data + offsets[i + j];
        if (!terms && !has_squares) {
            for (int p = 0; p < count; p++) put(to.at + p * step, load_across(rows, col[p]), &panels);
            continue;
        }
        int now = 0;
        for (; now + ALIASED_SQUARES <= aliased; now += ALIASED_SQUARES)
            copy_aliased_squares(terms, sum, rows, col, moves + now, to.at, &panels, leap);
        for (; now < count; now++) {
            const int64_t p = moves[now].first, width = moves[now].width;
            if (width == 1 && terms) {
                gather_block(view, i, p, p + 1, to.at, &panels);
            } else if (width == 1) {
                put(to.at + p * step, load_across(rows, col[p]), &panels);
            } else if (HAS_SLABS && !terms && width < LANES) {
                put_slab(rows, col[p], to.at + p * step, leap, &panels);
            } else {
                put_square(how, terms, sum, rows, col[p], to.at + p * step, leap, &panels);
            }
        }
    }
}

/* A block of rows is transposed while the next is fetched. Their entries lie 1 or 2 `apart`. */
INLINE void stream_even_rows(int apart, const stc_view *view, const stc_panels panels) {
    const int64_t *offsets = view->term->row.offsets, height = view->term->row.count;
    const int64_t width = view->term->col.count, step = column_bytes(&panels), stride = apart * ELEMENT_BYTES;
    const bool is_far = view->fetches_far;
    const char *data = view->data + *view->term->col.offsets;
    panel_cursor to = {panels.data, 0};
    for (int64_t i = 0; i < height; i += LANES, next_block(&to, &panels)) {
        const int64_t *next = offsets + stc_min(i + LANES, height - 1);
        const char *rows[LANES];
        UNROLL for (int j = 0; j < LANES; j++) {
            rows[j] = data + offsets[i + j];
            prefetch_stream(is_far, data + (width - 1) * stride, next[j]);
        }
        for (int64_t done = 0; done < width; done += LANES) {
            const int64_t p = stc_min(done, width - LANES);
            vec square[LANES];
            UNROLL for (int j = 0; j < LANES; j++) {
                UNROLL for (int line = 0; line < LANES * apart * ELEMENT_BYTES; line += 64)
                    if (done * stride % 64 == 0) prefetch_stream(is_far, data + p * stride, next[j] + line);
                square[j] = load_spaced(rows[j] + p * stride, apart, LANES);
            }
            put_transposed(square, to.at + p * step, step, &panels);
        }
    }
}

/* False, with nothing done, unless the view is a plain copy of evenly spaced columns. Neighbours in a cache
 * need no fetching. */
static __attribute__((noinline)) bool stream_by_rows(const stc_view *view, const stc_panels *panels) {
    const int64_t *col = view->term->col.offsets, width = view->term->col.count;
    if (view->terms > 1 || view->type != TYPE || view->term->weight.re != 1 || width < stc_max(2, LANES))
        return false;
    const int64_t stride = col[1] - col[0];
    if (stride == ELEMENT_BYTES ? panels->from_cache : stride != 2 * ELEMENT_BYTES) return false;
    if (!are_spaced(view, 0, width, 1, stride)) return false;
    stride == ELEMENT_BYTES ? stream_even_rows(1, view, *panels) : stream_even_rows(2, view, *panels);
    return true;
}

/* Columns in the order of memory, and in no more streams than a set of the cache has ways. */
INLINE void stream_by_columns(conversion how, int terms, const shifted_sum *sum, const stc_view *view,
                              const stc_panels panels) {
    const stc_line *row = &view->term->row, *col = &view->term->col;
    const int64_t rows = row->count, *offsets = row->offsets, step = column_bytes(&panels);
    const uint32_t *runs = row->runs;
    const int side = terms > 2 ? PACK_COLUMNS / 2 : PACK_COLUMNS;
    for (int64_t p = 0; p < col->count; p += side) {
        const int64_t end = stc_min(p + side, col->count);
        const char *from[PACK_COLUMNS];
        UNROLL for (int j = 0; j < side; j++)
            from[j] = view->data + col->offsets[p + j];
        panel_cursor to = {panels.data, 0};
        for (int64_t i = 0; i < rows; i += LANES, next_block(&to, &panels)) {
            if (runs[i / LANES] != REGULAR || end < p + side) {
                gather_block(view, i, p, end, to.at, &panels);
                continue;
            }
            const int64_t offset = offsets[i];
            UNROLL for (int j = 0; j < side; j++) {
                /* These stores are too scattered for the CPU to follow, and large panels are not in L2. */
                if (CLAIMS_LINES) prefetch_to_write(to.at, (p + side + j) * step);
                put(to.at + (p + j) * step, load_sum(how, terms, sum, from[j] + offset), &panels);
            }
        }
    }
}

INLINE void copy_as(conversion how, int terms, const shifted_sum sum, const stc_view *view,
                    const stc_panels *panels, int64_t distance) {
    if (distance)
        copy_by_rows(how, terms, &sum, view, *panels, distance);
    else if (panels->from_cache)
        copy_by_columns(how, terms, &sum, view, *panels);
    else
        stream_by_columns(how, terms, &sum, view, *panels);
}

/* The CPU fetches such runs ahead by itself. The first and the last may be parts of longer ones. */
static bool has_long_runs(const stc_view *view, int64_t distance) {
    const stc_line *line = distance ? &view->term->col : &view->term->row;
    int64_t bytes = stc_type_bytes(view->type), breaks = 0;
    if (distance > 1 || line->count * bytes < SELF_FETCHED_BYTES) return false;
    for (int64_t i = 1; i < line->count; i++) breaks += line->offsets[i] - line->offsets[i - 1] != bytes;
    return line->count * bytes >= SELF_FETCHED_BYTES * breaks;
}

/* False, with nothing done, if the view is not of that kind. */
static __attribute__((noinline)) bool copy(const stc_view *view, const stc_panels *panels, int64_t distance) {
    const stc_term *first = view->term;
    bool mixed = PARTS == 1 && view->type == TYPE + STC_COMPLEX64;
    if (view->type != TYPE && !mixed) return false;
    shifted_sum sum;
    sum.shift[3] = 0, sum.weight[3] = (vec){0}; /* three terms run as four; only finite data has three */
    for (int t = 0; t < view->terms; t++) {
        const stc_term *term = &first[t];
        if (t && !(is_shifted(&term->row, &first->row) && is_shifted(&term->col, &first->col))) return false;
        sum.shift[t] = *term->row.offsets - *first->row.offsets + *term->col.offsets - *first->col.offsets;
        sum.weight[t] = alternate((real)term->weight.re, (real)(mixed ? term->weight.im : term->weight.re));
    }
    if (mixed && view->terms == 1)
        copy_as(MIXED_PARTS, 1, sum, view, panels, distance);
    else if (mixed && view->terms == 2)
        copy_as(MIXED_PARTS, 2, sum, view, panels, distance);
    else if (!mixed && view->terms == 1 && first->weight.re == 1)
        copy_as(SAME_TYPE, 0, sum, view, panels, distance);
    else if (!mixed && view->terms == 2)
        copy_as(SAME_TYPE, 2, sum, view, panels, distance);
    else if (!mixed && view->terms >= 3)
        copy_as(SAME_TYPE, 4, sum, view, panels, distance);
    else
        return false;
    return true;
}
