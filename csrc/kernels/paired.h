/* Paired products, for cores whose adders idle beside the FMAs. By Winograd's identity of 1968,
 *
 *     a0 b0 + a1 b1 = (a0 + b1)(a1 + b0) - a0 a1 - b0 b1,
 *
 * two steps of k take one FMA and two additions, as the last two terms are summed once for a row or column.
 * A tile's first vector goes classically and the others this way, which keeps both kinds of unit busy.
 *
 * The sums mix A with B, so those rows are first scaled to B's size. Each panel ends with its correction. */

/* Scales one vector of a panel's rows, and returns its correction. */
INLINE vec balance_rows(char *x, int64_t k, real balance) {
    vec sums[2] = {0};
    for (int64_t left = k / 2; left > 0; left--, x += 2 * SPAN_BYTES) {
        const vec x0 = load(x) * balance, x1 = load(x + SPAN_BYTES) * balance;
        store(x, x0), store(x + SPAN_BYTES, x1);
        const vec latest = sums[0] - x0 * x1;
        sums[0] = sums[1], sums[1] = latest;
    }
    if (k % 2) store(x, load(x) * balance);
    return sums[0] + sums[1];
}

static void pair_rows(const stc_panels *a, int64_t m, int64_t k, double balance) {
    for (int64_t i = 0; i < m; i += LANES) {
        char *x = a->data + i / MR * a->panel_bytes + i % MR * REAL_BYTES;
        if (i % MR) store(x + k * SPAN_BYTES, balance_rows(x, k, (real)balance));
    }
}

/* Packing fills whole vectors, so its panels of B are NR vectors wide. */
enum { ROW_BYTES = NR * VECTOR_BYTES, CLAIM_AHEAD = 1024 };

/* Lays a tile's part of LANES such rows end to end. */
INLINE void join_rows(char *to, const char *rows) {
    UNROLL for (int v = 0; v < NR; v++) {
        vec x = {0};
        UNROLL for (int row = v * LANES / NR; row * NR < (v + 1) * LANES; row++) {
            const int start = row * NR - v * LANES;
            const vec_bits earlier = (vec_bits){EACH(LANE_OF, 0)} < start;
            const vec_bits own = (vec_bits)load(rows + row * ROW_BYTES - start * REAL_BYTES);
            x = (vec)(((vec_bits)x & earlier) | (own & ~earlier));
        }
        if (v % 2 == 0) prefetch_to_write(to, v * VECTOR_BYTES + CLAIM_AHEAD);
        store(to + v * VECTOR_BYTES, x);
    }
}

/* Cuts each wide panel into LANES of a tile's width. */
static void pair_columns(const stc_panels *wide, const stc_panels *b, int64_t n, int64_t k) {
    char *panel = wide->data, *to = b->data;
    for (; n > 0; panel += wide->panel_bytes) {
        vec sum[NR] = {0};
        for (const char *x = panel; x < panel + k / 2 * 2 * ROW_BYTES; x += 2 * ROW_BYTES) UNROLL
            for (int v = 0; v < NR; v++)
                sum[v] -= load(x + v * VECTOR_BYTES) * load(x + ROW_BYTES + v * VECTOR_BYTES);
        memcpy(panel + k * ROW_BYTES, sum, sizeof sum);
        for (int t = 0; t < LANES && n > 0; t++, n -= NR, to += b->panel_bytes) {
            const char *from = panel + t * B_STEP_BYTES;
            int64_t p = 0;
            for (; p + LANES <= k; p += LANES) join_rows(to + p * B_STEP_BYTES, from + p * ROW_BYTES);
            for (; p <= k; p++) memcpy(to + p * B_STEP_BYTES, from + p * ROW_BYTES, B_STEP_BYTES);
        }
    }
}

INLINE void start_tile(int vectors, int columns, tile *sum, const cursor *at, int64_t k) {
    const char *a = at->a + k * SPAN_BYTES, *b = at->b + k * B_STEP_BYTES;
    EACH_VECTOR sum->column[j][v] = v ? load(a + v * VECTOR_BYTES) + real_at(b + j * REAL_BYTES) : (vec){0};
}

INLINE void add_pair(int vectors, int columns, tile *sum, const char *a, const real *b) {
#ifndef STC_SANITIZED
    if (vectors == TILE_VECTORS && columns == NR) {
        ADD_PAIR_TO_WHOLE_TILE(sum->column, a, b);
        return;
    }
#endif
    EACH_VECTOR {
        const vec x0 = load(a + v * VECTOR_BYTES), x1 = load(a + SPAN_BYTES + v * VECTOR_BYTES);
        vec *to = &sum->column[j][v];
        *to = v ? *to + (x0 + b[NR + j]) * (x1 + b[j]) : *to + x0 * b[j] + x1 * b[NR + j];
    }
    __asm__ volatile(""); /* as in add_outer_product */
}

INLINE void add_steps(int steps, int vectors, int columns, tile *sum, cursor *at) {
    UNROLL for (int pair = 0; pair < steps / 2; pair++, at->a += 2 * SPAN_BYTES, at->b += 2 * B_STEP_BYTES)
        add_pair(vectors, columns, sum, at->a, (const real *)at->b);
    if (steps % 2) add_outer_product(vectors, columns, B_PACKED, sum, at);
}

INLINE void end_tile(int vectors, int columns, tile *sum, const stc_block *block) {
    EACH_VECTOR if (v) sum->column[j][v] *= (real)block->unbalance;
}
