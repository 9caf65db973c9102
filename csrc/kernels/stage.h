/* Staging, for the lanes route: copies a block of an operand whose lanes are not neighbours in memory. */

enum { STAGE_AHEAD = 1024 };       /* bytes */
enum { SPACED_SQUARES_FROM = 16 }; /* columns with a stride of two are faster transposed than gathered */

/* An operand as the inner loop sees it: its lanes for (j, p) start at data + n[j] + k[p]. */
typedef struct {
    const char *data;
    const int64_t *n, *k;
    int64_t ahead;
    int step; /* from lane to lane, in elements: 1, 2, or 0 if all hold the same */
} lane_source;

typedef struct {
    int count;       /* of distinct offsets along n, each of which is copied once; 0 until they are found */
    bool serves_all; /* the copy is the same for every block of m */
    int64_t distinct[STC_MAX_LANES_NC];
    int16_t slot[STC_MAX_LANES_NC];
    int64_t n[STC_MAX_LANES_NC], k[STC_MAX_LANES_KC];
} staging;

static void find_distinct(staging *stage, const stc_line *n) {
    enum { BUCKETS = 256 };
    int16_t latest[BUCKETS] = {0}; /* a collision only costs a second copy */
    for (int64_t j = 0; j < n->count; j++) {
        int16_t *slot = &latest[(uint64_t)n->offsets[j] * 0x9e3779b97f4a7c15u >> 56];
        if (!stage->count || stage->distinct[*slot] != n->offsets[j]) {
            *slot = (int16_t)stage->count++;
            stage->distinct[*slot] = n->offsets[j];
        }
        stage->slot[j] = *slot;
    }
}

/* Real rows of three with no gaps. Each fetches its like in the next block. */
static __attribute__((noinline)) void stage_triples(const stc_view *view, int64_t m, bool is_far, char *panel,
                                                    int64_t step) {
    const char *rows = view->data + *view->term->col.offsets;
    for (int64_t i = 0; i < m; i += LANES) {
        const int64_t row = stc_min(i, m - LANES) * REAL_BYTES;
        vec x[3];
        UNROLL for (int v = 0; v < 3; v++) {
            if (v % LINE_VECTORS == 0)
                prefetch_stream(is_far, rows, 3 * (row + m * REAL_BYTES) + v * VECTOR_BYTES);
            x[v] = load(rows + 3 * row + v * VECTOR_BYTES);
        }
        split_triples(x);
        UNROLL for (int v = 0; v < 3; v++)
            store(panel + v * step + row, x[v]);
    }
}

/* Rows that follow each other, as in a list of points or of small matrices, need no scatter vector. Each pass
 * down the block fetches its share of the next. The last vector overlaps the one before. */
static __attribute__((noinline)) void stage_rows(const stc_view *view, int64_t m, int64_t stride, char *panel,
                                                 int64_t step) {
    const bool is_far = view->fetches_far || view->intel_memory; /* where L1 has no room for the next block */
    if (PARTS == 1 && view->term->col.count == 3 && stride == 3 * REAL_BYTES &&
        are_spaced(view, 0, 3, 1, REAL_BYTES)) {
        stage_triples(view, m, is_far, panel, step);
        return;
    }
    move moves[STC_MAX_KC];
    const int count = cover_columns(view, 1, true, moves);
    const uintptr_t pace = (uintptr_t)(LANES * stride / count);
    uintptr_t next = (uintptr_t)view->data + (uintptr_t)(m * stride);
    for (int now = 0; now < count; now++) {
        const int64_t p = moves[now].first, width = moves[now].width;
        const char *column = view->data + view->term->col.offsets[p];
        char *to = panel + p * step;
        for (int64_t i = 0; width == 1 && i < m; i += LANES, next += pace) {
            const int64_t row = stc_min(i, m - LANES);
            prefetch_stream(is_far, (char *)next, 0);
            if (pace > 64) prefetch_stream(is_far, (char *)next, 64); /* the rows have gaps */
            store(to + row * ELEMENT_BYTES, load_strided(column + row * stride, stride, LANES));
        }
        for (int64_t i = 0; HAS_SLABS && width == PIECE_LANES && i < m; i += LANES, next += pace) {
            const int64_t row = stc_min(i, m - LANES);
            const char *rows[LANES];
            UNROLL for (int line = 0; line < PIECE_LANES * VECTOR_BYTES; line += 64)
                prefetch_stream(is_far, (char *)next, line);
            UNROLL for (int j = 0; j < LANES; j++)
                rows[j] = column + (row + j) * stride;
            vec slab[PIECE_LANES];
            load_slab(slab, rows, 0);
            UNROLL for (int j = 0; j < PIECE_LANES; j++)
                store(to + j * step + row * ELEMENT_BYTES, slab[j]);
        }
        for (int64_t i = 0; width == LANES && LANES > 1 && i < m; i += LANES, next += pace) {
            const int64_t row = stc_min(i, m - LANES);
            vec square[LANES];
            UNROLL for (int line = 0; line < LANES * VECTOR_BYTES; line += 64)
                prefetch_stream(is_far, (char *)next, line);
            UNROLL for (int j = 0; j < LANES; j++)
                square[j] = load(column + (row + j) * stride);
            transpose(LANES, square);
            UNROLL for (int j = 0; j < LANES; j++)
                store(to + j * step + row * ELEMENT_BYTES, square[j]);
        }
    }
}

/* For fewer columns than packing takes at once. */
static void stage_columns(const stc_view *view, vec *to, int64_t vectors) {
    const stc_line row = view->term->row, *col = &view->term->col;
    const bool is_far = view->fetches_far;
    const int64_t ahead = is_far ? STC_FAR_FACTOR * STAGE_AHEAD : STAGE_AHEAD;
    for (int64_t p = 0; p < col->count; p++, to += vectors) {
        const char *column = view->data + col->offsets[p];
        for (int64_t i = 0; i < row.count; i += LANES) {
            prefetch_stream(is_far, column, row.offsets[i] + ahead);
            to[i / LANES] = load_block(column, row.offsets + i, row.runs[i / LANES]);
        }
    }
}

/* Fills each column with copies of its first `period` vectors. */
static void repeat_rows(vec *column, int64_t period, int64_t vectors, int64_t columns) {
    for (; columns > 0; columns--, column += vectors)
        for (int64_t first = 0; first < period; first++) {
            const vec x = column[first];
            for (int64_t v = first + period; v < vectors; v += period) column[v] = x;
        }
}

/* Packs the lanes side by side, which transposes in registers where it can. */
static void stage_operand(lane_source *source, staging *stage, const stc_step *step, char *data,
                          stc_scratch *scratch, int x, int64_t m0, int64_t m, int64_t depth, bool resumes) {
    stc_view *view = &scratch->view[x];
    stc_line *col = &view->term->col;
    const lane_source staged = {scratch->packed[x], stage->n, stage->k, .step = 1};
    if (stage->serves_all || (resumes && stc_lacks(&step->k, x))) { /* the last block's copy serves again */
        *source = staged;
        return;
    }
    if (!stage->count) find_distinct(stage, &scratch->n[x]);
    int64_t depths[STC_MAX_LANES_KC], copies = 0; /* indices of k that the operand lacks share a copy */
    for (int64_t p = 0; p < depth; p++) {
        if (!p || source->k[p] != source->k[p - 1]) depths[copies++] = source->k[p];
        stage->k[p] = copies - 1;
    }
    int64_t k_stride = stc_least_stride(&step->k, x), n_stride = stc_least_stride(&step->n, x);
    int64_t k_step = k_stride < n_stride ? 1 : stage->count, n_step = k_stride < n_stride ? copies : 1;
    col->count = stage->count * copies;
    for (int64_t j = 0; j < stage->count; j++)
        for (int64_t p = 0; p < copies; p++)
            col->offsets[j * n_step + p * k_step] = stage->distinct[j] + depths[p];
    for (int p = 0; p < 2 * PACK_COLUMNS; p++) col->offsets[col->count + p] = col->offsets[col->count - 1];
    view->type = TYPE, view->terms = 1, view->term->weight = (stc_scalar){1, 0};
    int64_t width = stc_round_up(m, LANES);
    if (width * ELEMENT_BYTES % (4 * STC_STAGED_GAP) == 0) width += STC_STAGED_GAP / ELEMENT_BYTES;
    const int64_t stride = step->m.axes->stride[x];
    bool by_rows = stc_min(k_stride, n_stride) < stc_least_stride(&step->m, x);
    const bool has_spaced_squares =
        col->count >= SPACED_SQUARES_FROM && are_spaced(view, 0, col->count, 1, 2 * ELEMENT_BYTES);
    if (by_rows && m >= LANES && !has_spaced_squares &&
        stc_rows_follow(stride, (double)col->count, ELEMENT_BYTES) &&
        stc_has_stride(&step->m, x, m0, m, stride)) {
        view->data = data + stc_offset(&step->m, x, m0);
        stage_rows(view, m, stride, scratch->packed[x], width * ELEMENT_BYTES);
    } else {
        int64_t rows = stc_min(m, stc_period(&step->m, x, LANES));
        view->data = data + stc_line_slide(&view->term->row, &step->m, m0, rows);
        stc_panels panels = {scratch->packed[x], width, .from_cache = by_rows && !step->fetches[x]};
        if (!by_rows && col->count < PACK_COLUMNS)
            stage_columns(view, (vec *)scratch->packed[x], width / LANES);
        else
            pack_along(view, &panels, by_rows);
        stage->serves_all = rows < m && stc_is_staged_once(step, rows);
        if (rows < m) repeat_rows((vec *)scratch->packed[x], rows / LANES, width / LANES, col->count);
    }

    for (int64_t j = 0; j < scratch->n[x].count; j++)
        stage->n[j] = stage->slot[j] * n_step * width * ELEMENT_BYTES;
    for (int64_t p = 0; p < depth; p++) stage->k[p] *= k_step * width * ELEMENT_BYTES;
    *source = staged;
}
