/* The inner two loops for a product that goes straight to one block of C. Its tiles may be short, or few to a
 * strip, so all that they share is worked out once for the block and stays in local variables. */
enum {
    IN_PLACE_AHEAD = 8192, /* bytes of an operand in place that are on their way from memory */
    NEAR_STEPS_AHEAD = 4,  /* of k, whose part of an A in place is on its way from L2 */
    SCATTERS_FROM_REGISTERS = REALS * NR <= 32, /* a larger tile would take too much code */
    STREAMED_BYTES = 2048,                      /* of C, at least, that leave a buffer together */
    STREAMED_PIECE_BYTES = 1536,                /* the same in each of a strip's long columns */
    WHOLE_LINE_COLUMNS = NR * ELEMENT_BYTES < 64 ? 64 / ELEMENT_BYTES
                                                 : NR, /* of any length fill whole lines */
};

typedef struct {
    const stc_view *c;
    char *c_data;
    const int64_t *rows, *cols; /* of C */
    int64_t m, n, k;
    int64_t regular_rows;
    bool real_factors, streams, fetches_c;
    bool as_is; /* C takes the product with no factors */
    real weight, keep;
    /* What is left to fetch, as offsets from `wanted_base`, and each tile's share of it. */
    const int64_t *wanted, *wanted_end;
    const char *wanted_base;
    int64_t quota;
    const char *a_rows[TILE_VECTORS]; /* of a tile of A in place */
} plain_job;

INLINE bool is_plain(const stc_block *block) {
    const stc_view *c = block->c;
    return !block->stored && c->terms == 1 && c->type == TYPE && c->term->row.count == block->m &&
           c->term->col.count == block->n;
}

/* The order of the tiles. Row by row, A is in place, and a row's first tile copies it for any others. */
typedef enum { BY_COLUMNS, BY_ROWS, FIRST_OF_ROW, ALONE_IN_ROW } tile_order;

INLINE bool reads_in_place(tile_order order) { return order == FIRST_OF_ROW || order == ALONE_IN_ROW; }

/* The tile below this one, or else the first of the next strip. Past the last column, the offsets repeat. */
INLINE void fetch_next_c(tile_order order, const plain_job *job, int64_t i, int64_t j0) {
    if ((i += MR) >= job->m) {
        if (order != BY_COLUMNS) return;
        i = 0, j0 += NR;
    }
    const int64_t *cols = job->cols + j0;
    if (i < job->regular_rows) {
        const char *row = job->c_data + job->rows[i];
        /* A deeper tile would push the lines out of L1 again. */
        const bool claims = CLAIMS_LINES && job->k * PARTS <= STC_SHALLOW_K;
        UNROLL for (int j = 0; j < NR; j++) UNROLL
            for (int line = 0; line < SPAN_BYTES; line += 64)
                claims ? prefetch_to_write(row, cols[j] + line) : prefetch_far(row, cols[j] + line);
        return;
    }
    for (const int64_t end = stc_min(i + MR, job->m); i < end; i += LANES) UNROLL
        for (int j = 0; j < NR; j++) prefetch_far(job->c_data, job->rows[i] + cols[j]);
}

/* One cache line, or one column of a later tile of A. */
INLINE void fetch_wanted(tile_order order, plain_job *job) {
    const int64_t offset = *job->wanted++;
    prefetch_far(order == BY_COLUMNS ? NULL : job->wanted_base, offset);
    UNROLL for (int line = 64; line < SPAN_BYTES; line += 64)
        if (order != BY_COLUMNS) prefetch_far(job->wanted_base, offset + line);
}

/* Few loads that straddle two cache lines can wait for L2 at once, and wide vectors mostly do straddle. */
INLINE void fetch_column(const plain_job *job, int64_t depth) {
    UNROLL for (int v = 0; v < TILE_VECTORS; v++)
        prefetch_near(job->a_rows[v], depth);
    prefetch_near(job->a_rows[TILE_VECTORS - 1], depth + VECTOR_BYTES - 1);
}

INLINE void take_step(int vectors, int columns, b_layout layout, tile_order order, plain_job *job,
                      const int64_t *last, tile *sum, cursor *at) {
    vec in_registers[PARTS * TILE_VECTORS];
    if (order == ALONE_IN_ROW) at->a = (char *)in_registers;
    if (reads_in_place(order)) {
        if (job->wanted < last) fetch_wanted(order, job);
        if (VECTOR_BYTES == 64) fetch_column(job, at->depth[NEAR_STEPS_AHEAD]);
        const int64_t depth = *at->depth++;
        UNROLL for (int v = 0; v < vectors; v++)
            put((char *)at->a + v * VECTOR_BYTES, load(job->a_rows[v] + depth),
                &(stc_panels){.width = MR, .with_rotated = true});
    }
    /* Or both copies would stay in registers. */
    if (order == FIRST_OF_ROW && PARTS == 2) __asm__ volatile("" ::: "memory");
    add_outer_product(vectors, columns, layout, sum, at);
}

INLINE void write_plain(int vectors, int columns, const plain_job *job, const tile *sum, int64_t i,
                        int64_t j0) {
    const int64_t *rows = job->rows + i, *cols = job->cols + j0;
    const bool direct = j0 + columns <= job->n && job->real_factors, as_is = direct && job->as_is;
    const bool whole = i + vectors * LANES <= job->regular_rows;
    if (as_is && whole) {
        store_regular(vectors, columns, job->c_data, rows, cols, sum, job->streams);
    } else if (job->as_is && (whole || job->regular_rows == job->m)) {
        const int last_lanes = whole ? LANES : (int)(job->m - i) - (vectors - 1) * LANES;
        store_edge(vectors, columns, last_lanes, job->n - j0, job->c_data, rows, cols, sum);
    } else if (direct && (whole || is_regular(job->c, i, vectors))) {
        write_regular(vectors, columns, job->c_data, rows, cols, sum, job->weight, job->keep);
    } else if (SCATTERS_FROM_REGISTERS && vectors == TILE_VECTORS && as_is && i + MR <= job->m &&
               is_mostly_scattered(job->c->term->row.runs + i / LANES)) {
        store_scattered(vectors, columns, job->c_data, rows, cols, sum);
    } else {
        tile product;
        EACH_VECTOR product.column[j][v] = sum->column[j][v];
        write_back(job->c, &product, i, vectors, j0, columns);
    }
}

/* Tiles of every shape sum in the same order, which keeps a real Gram product symmetric. */
INLINE void plain_tile(int vectors, int columns, b_layout layout, tile_order order, plain_job *job, cursor at,
                       int64_t i, int64_t j0, int64_t leap) {
    if (job->fetches_c) fetch_next_c(order, job, i, j0);
    const int64_t all_turns = (int64_t)((uint64_t)job->k / TURN_STEPS), *last = job->wanted;
    if (last < job->wanted_end) {
        last += stc_min(job->quota, job->wanted_end - last);
        while (!reads_in_place(order) && last - job->wanted > all_turns) fetch_wanted(order, job);
    }
    tile sum;
    EACH_VECTOR sum.column[j][v] = (vec){0};
    for (int64_t turns = all_turns; turns > 0; turns--) {
        if (!reads_in_place(order) && job->wanted < last) fetch_wanted(order, job);
        UNROLL for (int j = 0; j < columns; j++)
            if (layout != B_PACKED && leap)
                prefetch_far(at.b_column[j], leap + (layout == B_SCATTERED ? at.depth[j % TURN_STEPS] : 0));
        UNROLL for (int p = 0; p < TURN_STEPS; p++)
            take_step(vectors, columns, layout, order, job, last, &sum, &at);
    }
    for (uint64_t p = (uint64_t)job->k % TURN_STEPS; p > 0; p--)
        take_step(vectors, columns, layout, order, job, last, &sum, &at);
    write_plain(vectors, columns, job, &sum, i, j0);
}

/* Of a B in place: at least two cache lines on, in case its memory runs along them, and at most a block. */
INLINE int64_t columns_ahead(const stc_block *block) {
    int64_t strip_bytes = block->k * ELEMENT_BYTES * NR;
    int64_t strips = stc_max(stc_ceil_div(2 * 64, NR * ELEMENT_BYTES), IN_PLACE_AHEAD / (int)strip_bytes);
    return stc_min(NR * strips, stc_round_up(block->n, NR));
}

/* From column j of a B in place to the one that its strip fetches. */
INLINE int64_t leap_from(const stc_block *block, int64_t j, int64_t ahead) {
    const int64_t *column = block->unpacked_b->term->row.offsets;
    const int64_t wrapped = j + ahead - stc_round_up(block->n, NR);
    return (wrapped < 0 ? column[j + ahead] : block->next_block + column[wrapped]) - column[j];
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
            UNROLL for (int j = 0; j < columns; j++)
                at.b_column[j] = block->unpacked_b->data + term->row.offsets[j0 + j] +
                                 (layout == B_ADJACENT ? *at.depth : 0);
        }
        for (; i < tall; i += MR, at.a += a.panel_bytes, leap = 0)
            plain_tile(TILE_VECTORS, columns, layout, BY_COLUMNS, &job, at, i, j0, leap);
        if (job.m - tall > LANES)
            plain_tile(2, columns, layout, BY_COLUMNS, &job, at, tall, j0, leap);
        else if (job.m > tall)
            plain_tile(1, columns, layout, BY_COLUMNS, &job, at, tall, j0, leap);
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

/* A in place. Each row of tiles fetches the part of A that a later one will read. */
static __attribute__((noinline)) void plain_rows(const stc_block *block, const plain_job *given) {
    plain_job job = *given;
    job.streams = false; /* no plan asks for it here, which spares the tiles a branch */
    const stc_view *a = block->unpacked_a;
    const stc_panels panel = block->a, b = block->b;
    const int64_t *rows = a->term->row.offsets, *depths = a->term->col.offsets;
    const int64_t strips = stc_ceil_div(job.n, NR), tall = tall_rows(job.m);
    /* Later tiles fetch once a turn at most, and the first, which can at every step, does the rest. */
    const int64_t later_quota = stc_min(job.k / TURN_STEPS, job.k / strips);
    const int64_t ahead =
        MR * stc_min(stc_ceil_div(IN_PLACE_AHEAD, job.k * SPAN_BYTES) + 2, stc_ceil_div(job.m, MR));
    for (int64_t i = 0; i < job.m; i += MR) {
        const int64_t later = i + ahead, wrapped = later - stc_round_up(job.m, MR);
        const int64_t offset = wrapped < 0 ? rows[later] : block->next_block + rows[wrapped];
        job.wanted_base = (char *)((uintptr_t)a->data + (uintptr_t)offset);
        job.wanted = depths, job.wanted_end = depths + (block->fetches_a ? job.k : 0);
        job.quota = job.k - (strips - 1) * later_quota;
        int64_t j0 = 0;
        if (i < tall && is_regular(a, i, TILE_VECTORS)) {
            UNROLL for (int v = 0; v < TILE_VECTORS; v++)
                job.a_rows[v] = a->data + rows[i + v * LANES];
            const cursor at = {panel.data, b.data, .depth = depths};
            if (job.n > NR)
                plain_tile(TILE_VECTORS, NR, B_PACKED, FIRST_OF_ROW, &job, at, i, 0, 0);
            else if (job.n > NR / 2)
                plain_tile(TILE_VECTORS, NR, B_PACKED, ALONE_IN_ROW, &job, at, i, 0, 0);
            else
                plain_tile(TILE_VECTORS, NR / 2, B_PACKED, ALONE_IN_ROW, &job, at, i, 0, 0);
            j0 = NR, job.quota = later_quota;
        } else {
            for (int64_t row = 0; row < MR && i + row < job.m; row += LANES)
                copy_irregular(a, i + row, panel.data + row * ELEMENT_BYTES, panel);
            job.quota = stc_ceil_div(job.k, strips);
        }
        for (const int64_t end = stc_min(job.n, i + MR - block->skew); j0 < end; j0 += NR) {
            const cursor at = {panel.data, packed_columns(&b, j0)};
            if (i < tall && job.n - j0 > NR / 2)
                plain_tile(TILE_VECTORS, NR, B_PACKED, BY_ROWS, &job, at, i, j0, 0);
            else if (i < tall)
                plain_tile(TILE_VECTORS, NR / 2, B_PACKED, BY_ROWS, &job, at, i, j0, 0);
            else if (job.m - tall > LANES)
                plain_tile(2, NR, B_PACKED, BY_ROWS, &job, at, i, j0, 0);
            else
                plain_tile(1, NR, B_PACKED, BY_ROWS, &job, at, i, j0, 0);
        }
    }
}

/* How many rows from the first on lie in blocks of neighbours, of which the last may be short. */
static int64_t count_regular_rows(const stc_line *row) {
    int64_t i = 0;
    while (i < row->count && row->runs[i / LANES] == REGULAR) i += LANES;
    const int64_t left = row->count - i;
    return left > 0 && left < LANES && row->runs[i / LANES] == (1u | 1u << left) ? row->count : i;
}

typedef void strip_loop(const stc_block *, const plain_job *, int64_t j0, int64_t end);

static void take_strips(strip_loop *loop, const stc_block *block, plain_job *job, int64_t j0, int64_t end) {
    const int64_t wide = loop == packed_strips ? (end + NR / 2 - 1) / NR * NR : end;
    if (j0 < wide) loop(block, job, j0, wide);
    if (j0 < wide && wide < end) job->wanted_end = job->wanted;
    if (wide < end) narrow_strips(block, job, wide, end);
}

/* Streaming stores take whole cache lines. So short columns that start anywhere are computed into a buffer, a
 * few at a time, and go on from there as one run. */
static __attribute__((noinline)) void stream_strips(strip_loop *loop, const stc_block *block, plain_job job) {
    vec buffer[(WHOLE_LINE_COLUMNS * STC_LONG_RUN_BYTES + STREAMED_BYTES) / VECTOR_BYTES];
    const int64_t column_bytes = job.m * ELEMENT_BYTES;
    const int64_t columns =
        WHOLE_LINE_COLUMNS * stc_ceil_div(STREAMED_BYTES, WHOLE_LINE_COLUMNS * column_bytes);
    const int64_t quota = job.quota * stc_ceil_div(job.m, MR) * (columns / NR);
    char *const c = job.c_data;
    for (int64_t j0 = 0; j0 < job.n; j0 += columns) {
        const int64_t end = stc_min(j0 + columns, job.n), corner = *job.rows + job.cols[j0];
        const bool is_one_run = are_evenly_spaced(job.cols + j0, end - j0, 1, column_bytes);
        job.c_data = is_one_run ? (char *)((uintptr_t)buffer - (uintptr_t)corner) : c;
        take_strips(loop, block, &job, j0, end);
        if (is_one_run) stream_run(c + corner, (char *)buffer, (end - j0) * column_bytes);
        job.wanted += stc_min(quota, job.wanted_end - job.wanted);
    }
    END_STREAMS();
}

/* Long columns that start anywhere take the same way, a strip at a time and in pieces. */
static __attribute__((noinline)) void stream_long_strips(strip_loop *loop, const stc_block *given,
                                                         plain_job job) {
    enum { ROWS = STREAMED_PIECE_BYTES / ELEMENT_BYTES, ROOM = 64 + STREAMED_PIECE_BYTES };
    _Static_assert(ROWS % MR == 0, "a piece is whole tiles");
    vec room[NR * ROOM / VECTOR_BYTES];
    char *const c = job.c_data + *job.rows, *const buffer = (char *)room + 64;
    const int64_t m = job.m, *cols = job.cols;
    int64_t places[NR];
    for (int j = 0; j < NR; j++) places[j] = j * ROOM;
    stc_block block = *given;
    job.c_data = (char *)((uintptr_t)buffer - (uintptr_t)*job.rows), job.fetches_c = false;
    for (int64_t j0 = 0; j0 < job.n; j0 += NR) {
        const int64_t end = stc_min(j0 + NR, job.n);
        open_run runs[NR] = {0};
        job.cols = (int64_t *)((uintptr_t)places - (uintptr_t)j0 * sizeof *places);
        for (int64_t i = 0; i < m; i += ROWS) {
            job.regular_rows = job.m = stc_min(ROWS, m - i);
            block.a.data = given->a.data + i / MR * block.a.panel_bytes;
            take_strips(loop, &block, &job, j0, end);
            job.wanted += stc_min(job.quota * stc_ceil_div(job.m, MR), job.wanted_end - job.wanted);
            for (int64_t j = 0; j < end - j0; j++)
                stream_piece(&runs[j], c + cols[j0 + j] + i * ELEMENT_BYTES, buffer + places[j],
                             job.m * ELEMENT_BYTES);
        }
        for (int j = 0; j < NR; j++) close_run(&runs[j], buffer + places[j]);
    }
    END_STREAMS();
}

/* Whether all of the block's tiles go to C as they are, and each column is one run. */
static bool fills_columns(const stc_block *block, const plain_job *job) {
    return job->as_is && block->skew <= -job->n && job->regular_rows == job->m &&
           are_evenly_spaced(job->rows, job->m, 1, ELEMENT_BYTES);
}

static void multiply_plain(const stc_block *block) {
    const stc_view *c = block->c;
    const stc_term *term = c->term;
    plain_job job = {c, c->data, term->row.offsets, term->col.offsets, block->m, block->n, block->k};
    job.weight = (real)term->weight.re, job.keep = (real)term->keep.re;
    job.real_factors = has_real_factors(c), job.as_is = job.real_factors && job.weight == 1 && job.keep == 0;
    job.regular_rows = count_regular_rows(&term->row);
    const int64_t column_bytes = job.m * ELEMENT_BYTES;
    const bool is_short = column_bytes <= STC_LONG_RUN_BYTES;
    /* Narrower vectors leave a tile's last cache line unfinished, which is slow in long columns. */
    job.streams = block->streams && (VECTOR_BYTES == 64 || is_short) && job.regular_rows == job.m &&
                  job.m % LANES == 0 && is_aligned(c);
    job.fetches_c = block->fetches_c && !job.streams;
    job.wanted = block->wanted;
    job.wanted_end = job.wanted + (block->wanted_count > 1 ? block->wanted_count : 0);
    job.quota = stc_ceil_div(block->wanted_count, stc_ceil_div(job.m, MR) * stc_max(1, job.n / NR));
    strip_loop *loop = packed_strips;
    if (block->unpacked_b) {
        const stc_line *k = &block->unpacked_b->term->col;
        const bool adjacent = stc_has_stride(k->bundle, STC_B, k->start, k->count, ELEMENT_BYTES);
        loop = adjacent ? adjacent_strips : scattered_strips;
    }
    const bool buffers = HAS_STREAMS && block->streams && !job.streams;
    if (block->unpacked_a)
        plain_rows(block, &job);
    else if (buffers && is_short && job.n * column_bytes >= 4 * STREAMED_BYTES && fills_columns(block, &job))
        stream_strips(loop, block, job);
    else if (buffers && !is_short && job.k * PARTS <= STC_STREAMED_K && fills_columns(block, &job))
        stream_long_strips(loop, block, job);
    else
        take_strips(loop, block, &job, 0, job.n);
    if (job.streams) END_STREAMS();
}
