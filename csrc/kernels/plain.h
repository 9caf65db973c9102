/* The inner two loops for a product that goes straight to one block of C. Its tiles may be short, or few to a
 * strip, so all that they share is worked out once for the block and stays in local variables. */
enum { IN_PLACE_AHEAD = 8192 }; /* bytes of a B in place that are on their way from memory */

typedef struct {
    const stc_view *c;
    char *c_data;
    const int64_t *rows, *cols; /* of C */
    int64_t m, n, k;
    int64_t regular_rows; /* down to here, tiles go to C from the registers */
    bool real_factors, as_is, streams, fetches_c;
    real weight, keep;
    const char *const *wanted, *const *wanted_end;
    int64_t quota; /* of wanted lines, for each tile */
} plain_job;

INLINE bool is_plain(const stc_block *block) {
    return !block->stored && block->c->terms == 1 && block->c->type == TYPE;
}

/* The tile after this one. Past the last column, the offsets repeat. */
INLINE void fetch_next_c(const plain_job *job, int64_t i, int64_t j0) {
    if ((i += MR) >= job->m) i = 0, j0 += NR;
    const int64_t *cols = job->cols + j0;
    if (i < job->regular_rows) {
        const char *row = job->c_data + job->rows[i];
        UNROLL for (int j = 0; j < NR; j++) UNROLL for (int line = 0; line < SPAN_BYTES; line += 64)
            prefetch_far(row, cols[j] + line);
        return;
    }
    for (const int64_t end = stc_min(i + MR, job->m); i < end; i += LANES) UNROLL
    for (int j = 0; j < NR; j++) prefetch_far(job->c_data, job->rows[i] + cols[j]);
}

INLINE void plain_tile(int vectors, int columns, b_layout layout, plain_job *job, cursor at, int64_t i,
                       int64_t j0, int64_t leap) {
    if (job->fetches_c) fetch_next_c(job, i, j0);
    const int64_t all_turns = (int64_t)((uint64_t)job->k / TURN_STEPS);
    const char *const *last = job->wanted;
    if (last < job->wanted_end) {
        last += stc_min(job->quota, job->wanted_end - last);
        while (last - job->wanted > all_turns) prefetch_far(*job->wanted++, 0);
    }
    tile sum;
    EACH_VECTOR sum.column[j][v] = (vec){0};
    for (int64_t turns = all_turns; turns > 0; turns--) {
        if (job->wanted < last) prefetch_far(*job->wanted++, 0);
        UNROLL for (int j = 0; j < columns; j++) if (layout != B_PACKED && leap)
            prefetch_far(at.b_column[j], leap + (layout == B_SCATTERED ? at.depth[j % TURN_STEPS] : 0));
        UNROLL for (int p = 0; p < TURN_STEPS; p++) add_outer_product(vectors, columns, layout, &sum, &at);
    }
    for (uint64_t p = (uint64_t)job->k % TURN_STEPS; p > 0; p--)
        add_outer_product(vectors, columns, layout, &sum, &at);

    const int64_t *rows = job->rows + i, *cols = job->cols + j0;
    const bool has_columns = j0 + columns <= job->n;
    if (has_columns && i + vectors * LANES <= job->regular_rows) {
        if (job->as_is)
            store_regular(vectors, LANES, columns, job->c_data, rows, cols, &sum, job->streams);
        else
            write_regular(vectors, columns, job->c_data, rows, cols, &sum, job->weight, job->keep);
    } else if (has_columns && job->regular_rows == job->m && job->as_is) {
        store_regular(vectors, (int)(job->m - i) - (vectors - 1) * LANES, columns, job->c_data, rows, cols,
                      &sum, false);
    } else if (has_columns && job->real_factors && is_regular(job->c, i, vectors)) {
        write_regular(vectors, columns, job->c_data, rows, cols, &sum, job->weight, job->keep);
    } else {
        tile product;
        EACH_VECTOR product.column[j][v] = sum.column[j][v];
        write_back(job->c, &product, i, vectors, j0, (int)stc_min(columns, job->n - j0));
    }
}

/* A small B fetches the next entry of the batch, and any other later columns: at least two cache lines
 * on, in case its memory runs along them. Returns how many columns, or 0. */
INLINE int64_t columns_ahead(const stc_block *block) {
    int64_t strip_bytes = block->k * ELEMENT_BYTES * NR;
    if (block->next_entry && strip_bytes * block->n <= 4 * IN_PLACE_AHEAD * NR) return 0;
    return NR * stc_max(stc_ceil_div(2 * 64, NR * ELEMENT_BYTES), IN_PLACE_AHEAD / (int)strip_bytes);
}

/* From column j of a B in place to the one that its strip fetches. */
INLINE int64_t leap_from(const stc_block *block, int64_t j, int64_t ahead) {
    if (!ahead) return block->next_entry;
    const int64_t *column = block->unpacked_b->term->row.offsets + j;
    return j + ahead < block->n ? column[ahead] - *column : (column[1] - *column) * ahead;
}

INLINE void plain_strips(int columns, b_layout layout, const stc_block *block, plain_job job, int64_t j0,
                         int64_t end) {
    const stc_panels a = block->a, b = block->b;
    const int64_t tall = tall_rows(job.m), skew = block->skew;
    const bool leaps = layout != B_PACKED && !block->has_b_near;
    const int64_t ahead = leaps ? columns_ahead(block) : 0;
    for (; j0 < end; j0 += NR) {
        int64_t i = top_of(j0, skew), leap = leaps ? leap_from(block, j0, ahead) : 0;
        cursor at = {a.data + (i ? i / MR * a.panel_bytes : 0)};
        if (layout == B_PACKED) {
            at.b = packed_columns(&b, j0);
        } else {
            const stc_term *term = block->unpacked_b->term;
            at.depth = term->col.offsets;
            UNROLL for (int j = 0; j < columns; j++) at.b_column[j] =
                block->unpacked_b->data + term->row.offsets[j0 + j] + (layout == B_ADJACENT ? *at.depth : 0);
        }
        for (; i < tall; i += MR, at.a += a.panel_bytes, leap = 0)
            plain_tile(TILE_VECTORS, columns, layout, &job, at, i, j0, leap);
        if (job.m - tall > LANES)
            plain_tile(2, columns, layout, &job, at, tall, j0, leap);
        else if (job.m > tall)
            plain_tile(1, columns, layout, &job, at, tall, j0, leap);
    }
}

#define PLAIN_STRIPS(name, columns, layout)                                                                  \
    static __attribute__((noinline)) void name(const stc_block *block, const plain_job *job, int64_t j0,     \
                                               int64_t end) {                                                \
        plain_strips(columns, layout, block, *job, j0, end);                                                 \
    }
PLAIN_STRIPS(packed_strips, NR, B_PACKED)
PLAIN_STRIPS(narrow_strips, NR / 2, B_PACKED)
PLAIN_STRIPS(adjacent_strips, NR, B_ADJACENT)
PLAIN_STRIPS(scattered_strips, NR, B_SCATTERED)

/* How many rows from the first on lie in blocks of neighbours, of which the last may be short. */
static int64_t count_regular_rows(const stc_line *row) {
    int64_t i = 0;
    while (i < row->count && row->runs[i / LANES] == REGULAR) i += LANES;
    const int64_t left = row->count - i;
    return left > 0 && left < LANES && row->runs[i / LANES] == (1u | 1u << left) ? row->count : i;
}

static void multiply_plain(const stc_block *block) {
    const stc_view *c = block->c;
    const stc_term *term = c->term;
    plain_job job = {c, c->data, term->row.offsets, term->col.offsets, block->m, block->n, block->k};
    job.weight = (real)term->weight.re, job.keep = (real)term->keep.re;
    job.real_factors = has_real_factors(c), job.as_is = job.weight == 1 && job.keep == 0;
    job.regular_rows = job.real_factors ? count_regular_rows(&term->row) : 0;
    job.streams = block->streams && job.regular_rows == job.m && job.m % LANES == 0 && is_aligned(c);
    job.fetches_c = block->fetches_c;
    job.wanted = block->wanted,
    job.wanted_end = job.wanted + (block->wanted_count > 1 ? block->wanted_count : 0);
    job.quota = stc_ceil_div(block->wanted_count, stc_ceil_div(job.m, MR) * stc_max(1, job.n / NR));
    if (block->unpacked_b) {
        const stc_line *k = &block->unpacked_b->term->col;
        bool adjacent = stc_has_stride(k->bundle, STC_B, k->start, k->count, ELEMENT_BYTES);
        (adjacent ? adjacent_strips : scattered_strips)(block, &job, 0, job.n);
    } else {
        const int64_t wide = (job.n + NR / 2 - 1) / NR * NR;
        if (wide) packed_strips(block, &job, 0, wide), job.wanted_end = job.wanted;
        if (wide < job.n) narrow_strips(block, &job, wide, job.n);
    }
    if (job.streams) END_STREAMS();
}
