/* The inner two loops, the micro-kernel and its write-back.
 *
 * The micro-kernel is real. A complex product takes two of its steps for each index of k, one with a
 * column of A and the real parts of B, and one with i times that column and the imaginary parts. */
#define TILE_VECTORS 3
#define MR (TILE_VECTORS * LANES)
#define B_WIDTH (NR > LANES ? NR : LANES)
#define SPAN_BYTES (TILE_VECTORS * VECTOR_BYTES)
#define B_STEP_BYTES (B_WIDTH * ELEMENT_BYTES)
#define TURN_STEPS (4 / PARTS) /* of k, between two prefetches */

typedef struct {
    vec column[NR][TILE_VECTORS];
} tile;

typedef struct {
    int64_t k;
    const char *a, *b;
    const int64_t *b_columns, *b_depths; /* the scatter vectors of an unpacked B */
    const tile *start;                   /* or NULL, to start from zero */
    tile *result;
    /* Memory to fetch meanwhile, little by little, so that the requests never pile up. */
    const char *next_b;
    int64_t next_b_step;
    const char *spans[(2 * STC_MAX_TERMS + 1) * NR];
    int span_count;
} tile_job;

/* Where the micro-kernel has got to along k. */
typedef struct {
    const char *a, *b, *b_column[NR];
    const int64_t *depth;
} cursor;

INLINE void add_outer_product(int vectors, int columns, bool unpacked, tile *sum, cursor *at) {
    int64_t depth = unpacked ? *at->depth++ : 0;
    if (!unpacked && B_STEP_BYTES >= 64) prefetch_near(at->b, 16 * B_STEP_BYTES);
    UNROLL for (int part = 0; part < PARTS; part++, at->a += SPAN_BYTES) {
        vec x[TILE_VECTORS];
        UNROLL for (int v = 0; v < vectors; v++) x[v] = load(at->a + v * VECTOR_BYTES);
        UNROLL for (int j = 0; j < columns; j++) {
            const char *b = unpacked ? at->b_column[j] + depth : at->b + j * ELEMENT_BYTES;
            vec y = splat(real_at(b + part * REAL_BYTES));
            UNROLL for (int v = 0; v < vectors; v++) sum->column[j][v] += x[v] * y;
        }
        __asm__ volatile(""); /* keeps the next loads from moving up here, where no register is free */
    }
    if (!unpacked) at->b += B_STEP_BYTES;
}

#define EACH_VECTOR UNROLL for (int j = 0; j < columns; j++) UNROLL for (int v = 0; v < vectors; v++)

INLINE void micro_kernel(int vectors, int columns, bool unpacked, const tile_job *job) {
    tile sum;
    EACH_VECTOR sum.column[j][v] = (vec){0};
    cursor at = {.a = job->a, .b = job->b, .depth = job->b_depths};
    UNROLL for (int j = 0; j < columns; j++) at.b_column[j] = unpacked ? job->b + job->b_columns[j] : NULL;
    uintptr_t next_b = (uintptr_t)job->next_b;
    int64_t turns = job->k / TURN_STEPS, gap = stc_max(1, (uint32_t)turns / (uint32_t)(job->span_count + 1));
    for (int span = 0; turns > 0;) {
        do {
            if (span == job->span_count) break;
            UNROLL for (int line = 0; line < SPAN_BYTES; line += 64) prefetch_far(job->spans[span], line);
            prefetch_far(job->spans[span++], SPAN_BYTES - 1);
        } while (job->span_count - span >= turns);
        int64_t until = span < job->span_count ? turns - gap : 0;
        do {
            prefetch_far((char *)next_b, 0);
            next_b += (uintptr_t)job->next_b_step;
            UNROLL for (int p = 0; p < TURN_STEPS; p++)
                add_outer_product(vectors, columns, unpacked, &sum, &at);
        } while (--turns > until);
    }
    for (int p = 0; p < job->k % TURN_STEPS; p++) add_outer_product(vectors, columns, unpacked, &sum, &at);
    const tile *start = job->start;
    tile *result = job->result;
    if (start) {
        EACH_VECTOR sum.column[j][v] += start->column[j][v];
    }
    EACH_VECTOR result->column[j][v] = sum.column[j][v];
}

INLINE void micro_kernel_of_height(int vectors, int columns, bool unpacked, const tile_job *job) {
    if (vectors == 3) micro_kernel(3, columns, unpacked, job);
    if (vectors == 2) micro_kernel(2, columns, unpacked, job);
    if (vectors == 1) micro_kernel(1, columns, unpacked, job);
}

static __attribute__((noinline)) void multiply_tile(int vectors, int columns, const tile_job *job) {
    if (job->b_depths)
        micro_kernel_of_height(vectors, NR, true, job);
    else if (columns > NR / 2)
        micro_kernel_of_height(vectors, NR, false, job);
    else
        micro_kernel_of_height(vectors, NR / 2, false, job);
}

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

/* Adds a tile to one block of C whose rows are all in regular blocks. */
INLINE void update_regular(char *data, const int64_t *rows, const int64_t *cols, int columns,
                           const tile *product, real weight, real keep) {
    char *to[TILE_VECTORS] = {data + rows[0], data + rows[LANES], data + rows[2 * LANES]};
    for (int j = 0; j < columns; j++) {
        int64_t col = cols[j];
        UNROLL for (int v = 0; v < TILE_VECTORS; v++) {
            vec x = product->column[j][v] * weight;
            store(to[v] + col, keep == 0 ? x : x + load(to[v] + col) * keep);
        }
    }
}

INLINE void write_back(const stc_view *c, const tile *product, int64_t i, int vectors, int64_t j0,
                       int columns) {
    for (const stc_term *term = c->term; term < c->term + c->terms; term++) {
        const int64_t *rows = term->row.offsets + i, *cols = term->col.offsets + j0;
        const uint32_t *runs = term->row.runs + i / LANES;
        const stc_scalar weight = term->weight, keep = term->keep;
        bool both_parts = PARTS == 1 && c->type != TYPE,
             real_factors = !both_parts && weight.im == 0 && keep.im == 0;
        if (real_factors && vectors == TILE_VECTORS && runs[0] == REGULAR && runs[1] == REGULAR &&
            runs[2] == REGULAR) {
            update_regular(c->data, rows, cols, columns, product, (real)weight.re, (real)keep.re);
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

INLINE void add_spans(tile_job *job, const char *first, int count) {
    for (int s = 0; s < count; s++)
        job->spans[job->span_count++] = (char *)((uintptr_t)first + (unsigned)s * SPAN_BYTES);
}

/* Lists the tile of C at (i, j) for prefetching. */
INLINE void add_spans_of_c(tile_job *job, const stc_block *block, int64_t i, int64_t j) {
    const stc_view *c = block->c;
    int64_t end = stc_min(j + NR, block->n);
    for (const stc_term *term = c->term; term < c->term + c->terms; term++) {
        const char *row = c->data + term->row.offsets[i];
        for (int64_t column = j; column < end; column++)
            add_spans(job, row + term->col.offsets[column], c->type == TYPE ? 1 : 2);
    }
}

static void multiply(const stc_block *block) {
    const stc_view *c = block->c, *unpacked = block->unpacked_b;
    tile product, *stored = (tile *)block->stored;
    tile_job job;
    job.k = block->k;
    job.b_depths = unpacked ? unpacked->term->col.offsets : NULL;
    int64_t tiles = stc_ceil_div(block->m, MR);
    int64_t b_share = unpacked ? 0 : block->b.panel_bytes * NR / B_WIDTH / tiles;
    job.next_b_step = b_share * TURN_STEPS / block->k;
    /* A shallow tile is done before its own C could arrive, so it fetches the next one's. In the
     * shallowest, asking costs more than waiting. */
    int64_t lead = block->k * PARTS < 128;
    bool fetch_c = c && block->k * PARTS > 16;
    for (int64_t j = 0; j < block->n; j += NR) {
        int columns = (int)stc_min(NR, block->n - j);
        const char *panel = block->b.data + j / B_WIDTH * block->b.panel_bytes;
        job.a = block->a.data;
        job.b = unpacked ? unpacked->data : panel + j % B_WIDTH * ELEMENT_BYTES;
        job.b_columns = unpacked ? unpacked->term->row.offsets + j : NULL;
        job.next_b = panel + block->b.panel_bytes + j % B_WIDTH * block->b.panel_bytes / B_WIDTH;
        for (int64_t t = 0; t < tiles; t++, job.a += block->a.panel_bytes, job.next_b += b_share) {
            int vectors = (int)stc_min(TILE_VECTORS, stc_ceil_div(block->m - t * MR, LANES));
            job.span_count = 0;
            bool wraps = t + lead >= tiles;
            if (fetch_c)
                add_spans_of_c(&job, block, (t + lead - (wraps ? tiles : 0)) * MR, j + (wraps ? NR : 0));
            if (stored) add_spans(&job, (char *)stored, NR);
            job.start = block->resume ? stored : NULL;
            job.result = c ? &product : stored;
            multiply_tile(vectors, columns, &job);
            if (c) write_back(c, &product, t * MR, vectors, j, columns);
            if (stored) stored++;
        }
    }
}

static double burn(int64_t rounds) {
    enum { CHAINS = TILE_VECTORS * NR };
    volatile real opaque = 0.5f;
    vec x[CHAINS], half = splat(opaque);
    UNROLL for (int i = 0; i < CHAINS; i++) x[i] = splat(opaque);
    for (int64_t round = 0; round < rounds; round++) {
        UNROLL for (int i = 0; i < CHAINS; i++) x[i] = x[i] * half + half;
    }
    UNROLL for (int i = 0; i < CHAINS; i++) opaque = add_across(x[i])[0];
    return 2.0 * REALS * CHAINS * (double)rounds;
}
