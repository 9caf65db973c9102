/* The micro-kernel's step: a column of A times a row of B, added to the register tile.
 *
 * It is real. A complex product takes two steps for each index of k, one with a column of A and the real
 * parts of B, and one with i times that column and the imaginary parts. */
#define B_WIDTH (NR > LANES || PAIRED ? NR : LANES)
#define B_STEP_BYTES (B_WIDTH * ELEMENT_BYTES)
#define TURN_STEPS (TILE_VECTORS < 3 ? 8 : 4 / PARTS) /* of k, between two prefetches */

/* Where the micro-kernel finds B: in panels, or in place with k's entries adjacent or not. */
typedef enum { B_PACKED, B_ADJACENT, B_SCATTERED } b_layout;

/* Where the micro-kernel has got to along k. */
typedef struct {
    const char *a, *b, *b_column[NR];
    const int64_t *depth;
} cursor;

INLINE void add_outer_product(int vectors, int columns, b_layout layout, tile *sum, cursor *at) {
    int64_t depth = layout == B_SCATTERED ? *at->depth++ : 0;
    if (layout == B_PACKED && B_STEP_BYTES >= 64) prefetch_near(at->b, 16 * B_STEP_BYTES);
    UNROLL for (int part = 0; part < PARTS; part++, at->a += SPAN_BYTES) {
        const real *b[NR];
        UNROLL for (int j = 0; j < columns; j++)
            b[j] = (const real *)(layout == B_PACKED ? at->b + j * ELEMENT_BYTES : at->b_column[j] + depth) +
                   part;
#if defined(ADD_TO_WHOLE_TILE) && !defined(STC_SANITIZED)
        if (vectors == TILE_VECTORS && columns == NR) {
            ADD_TO_WHOLE_TILE(sum->column, at->a, b);
            continue;
        }
#endif
        vec x[TILE_VECTORS];
        UNROLL for (int v = 0; v < vectors; v++)
            x[v] = load(at->a + v * VECTOR_BYTES);
        EACH_VECTOR sum->column[j][v] += x[v] * splat(*b[j]);
        __asm__ volatile(""); /* keeps the next loads from moving up here, where no register is free */
    }
    if (layout == B_PACKED) at->b += B_STEP_BYTES;
    UNROLL for (int j = 0; j < columns; j++)
        at->b_column[j] += layout == B_ADJACENT ? ELEMENT_BYTES : 0;
}

INLINE const char *packed_columns(const stc_panels *b, int64_t j) {
    return b->data + (uint64_t)j / B_WIDTH * b->panel_bytes + (uint64_t)j % B_WIDTH * ELEMENT_BYTES;
}

/* The first row of the first tile that column j needs. */
INLINE int64_t top_of(int64_t j, int64_t skew) { return j + skew > 0 ? (j + skew) / MR * MR : 0; }

/* The rows that go in tiles of full height. */
INLINE int64_t tall_rows(int64_t m) { return stc_ceil_div(m, LANES) / TILE_VECTORS * MR; }

#if !PAIRED /* the course of a long tile, which paired.h has its own of */
INLINE void start_tile(int vectors, int columns, tile *sum, const cursor *at, int64_t k) {
    EACH_VECTOR sum->column[j][v] = (vec){0};
}

INLINE void add_steps(int steps, int vectors, int columns, tile *sum, cursor *at) {
    UNROLL for (int p = 0; p < steps; p++)
        add_outer_product(vectors, columns, B_PACKED, sum, at);
}

INLINE void end_tile(int vectors, int columns, tile *sum, const stc_block *block) {}
#endif

static double burn(int64_t rounds) {
    enum { CHAINS = TILE_VECTORS * NR };
    volatile real opaque = 0.5f;
    vec x[CHAINS], half = splat(opaque);
    UNROLL for (int i = 0; i < CHAINS; i++)
        x[i] = splat(opaque);
    for (int64_t round = 0; round < rounds; round++) {
        UNROLL for (int i = 0; i < CHAINS; i++)
            x[i] = x[i] * half + half;
    }
    UNROLL for (int i = 0; i < CHAINS; i++)
        opaque = add_across(x[i])[0];
    return 2.0 * REALS * CHAINS * (double)rounds;
}
