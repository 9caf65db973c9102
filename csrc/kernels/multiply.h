/* The inner two loops, and the micro-kernel.
 *
 * The micro-kernel is real. A complex product takes two of its steps for each index of k, one with a
 * column of A and the real parts of B, and one with i times that column and the imaginary parts. */
#define B_WIDTH (NR > LANES ? NR : LANES)
#define B_STEP_BYTES (B_WIDTH * ELEMENT_BYTES)
#define TURN_STEPS (4 / PARTS) /* of k, between two prefetches */

enum { WHOLE = 256 }; /* a position in the list of wanted lines counts in these parts of an entry */

/* Where the micro-kernel has got to along k. */
typedef struct {
    const char *a, *b, *b_column[NR];
    const int64_t *depth;
} cursor;

/* One strip of columns. What it fetches meanwhile comes little by little, so that requests never pile up. */
typedef struct {
    const stc_block *block;
    int64_t j, turns_between_terms;
    int columns;
    const char *b;
    tile *stored;
    const char *next_b;
    int64_t next_b_step, wanted_at, wanted_step;
    bool real_factors, all_regular, fetches_c;
} strip;

INLINE void add_outer_product(int vectors, int columns, bool unpacked, tile *sum, cursor *at) {
    int64_t depth = unpacked ? *at->depth++ : 0;
    if (!unpacked && B_STEP_BYTES >= 64) prefetch_near(at->b, 16 * B_STEP_BYTES);
    UNROLL for (int part = 0; part < PARTS; part++, at->a += SPAN_BYTES) {
        vec x[TILE_VECTORS];
        UNROLL for (int v = 0; v < vectors; v++)
            x[v] = load(at->a + v * VECTOR_BYTES);
        UNROLL for (int j = 0; j < columns; j++) {
            const char *b = unpacked ? at->b_column[j] + depth : at->b + j * ELEMENT_BYTES;
            vec y = splat(real_at(b + part * REAL_BYTES));
            UNROLL for (int v = 0; v < vectors; v++)
                ADD_PRODUCT(sum->column[j][v], x[v], y);
        }
        __asm__ volatile(""); /* keeps the next loads from moving up here, where no register is free */
    }
    if (!unpacked) at->b += B_STEP_BYTES;
}

/* One term's tile of C. Past the block's end, the offsets repeat. */
INLINE void prefetch_tile(const stc_view *c, const stc_term *term, int64_t i, int64_t j) {
    const char *row = c->data + term->row.offsets[i];
    UNROLL for (int column = 0; column < NR; column++) {
        const int64_t col = term->col.offsets[j + column];
        UNROLL for (int line = 0; line < SPAN_BYTES; line += 64)
            prefetch_far(row, col + line);
        if (c->type == TYPE) continue;
        UNROLL for (int line = SPAN_BYTES; line < 2 * SPAN_BYTES; line += 64)
            prefetch_far(row, col + line);
    }
}

/* The tiles of one height from row i on. */
INLINE void multiply_tiles(int vectors, int columns, bool unpacked, strip *now, int64_t i, int64_t end) {
    const stc_block *block = now->block;
    const stc_view *c = block->c;
    const char *const *wanted = block->wanted, *a = block->a.data + i / MR * block->a.panel_bytes;
    const int64_t j0 = now->j, all_turns = block->k / TURN_STEPS;
    const int64_t next_b_step = now->next_b_step, wanted_step = now->wanted_step;
    uintptr_t next_b = (uintptr_t)now->next_b;
    int64_t wanted_at = now->wanted_at;
    for (; i < end; i += MR, a += block->a.panel_bytes) {
        tile sum, *stored = now->stored;
        EACH_VECTOR sum.column[j][v] = (vec){0};
        cursor at = {a, now->b, .depth = unpacked ? block->unpacked_b->term->col.offsets : NULL};
        UNROLL for (int j = 0; j < columns; j++)
            at.b_column[j] = unpacked ? now->b + block->unpacked_b->term->row.offsets[j0 + j] : NULL;
        if (stored) {
            now->stored++;
            UNROLL for (int line = 0; line < (int)sizeof(tile); line += 64)
                prefetch_far(stored + 1, line);
        }
        bool wraps = i + MR >= block->m; /* a tile fetches the next one's C */
        int terms = now->fetches_c ? c->terms : 0;
        for (int64_t turns = all_turns; turns > 0;) {
            if (terms) prefetch_tile(c, &c->term[--terms], wraps ? 0 : i + MR, wraps ? j0 + NR : j0);
            int64_t until = terms ? stc_max(0, turns - now->turns_between_terms) : 0;
            do {
                prefetch_far((char *)next_b, 0), next_b += (uintptr_t)next_b_step;
                prefetch_far(wanted[(uint64_t)wanted_at / WHOLE], 0), wanted_at += wanted_step;
                UNROLL for (int p = 0; p < TURN_STEPS; p++)
                    add_outer_product(vectors, columns, unpacked, &sum, &at);
            } while (--turns > until);
        }
        for (int p = 0; p < block->k % TURN_STEPS; p++)
            add_outer_product(vectors, columns, unpacked, &sum, &at);

        if (block->resume) {
            EACH_VECTOR sum.column[j][v] += stored->column[j][v];
        }
        if (!c) {
            EACH_VECTOR stored->column[j][v] = sum.column[j][v];
        } else if (now->columns == columns &&
                   (now->all_regular || (now->real_factors && is_regular(c, i, vectors)))) {
            write_regular(vectors, columns, c, &sum, i, j0);
        } else {
            tile product;
            EACH_VECTOR product.column[j][v] = sum.column[j][v];
            write_back(c, &product, i, vectors, j0, now->columns);
        }
    }
    now->next_b = (char *)next_b, now->wanted_at = wanted_at;
}

INLINE void multiply_strip(int columns, bool unpacked, strip *now) {
    int64_t m = now->block->m, vectors = stc_ceil_div(m, LANES), tall = vectors / TILE_VECTORS * MR;
    int64_t top = stc_max(0, now->j + now->block->skew) / MR * MR;
    if (top < tall) multiply_tiles(TILE_VECTORS, columns, unpacked, now, top, tall);
    if (vectors % TILE_VECTORS == 2) multiply_tiles(2, columns, unpacked, now, tall, m);
    if (vectors % TILE_VECTORS == 1) multiply_tiles(1, columns, unpacked, now, tall, m);
}

static __attribute__((noinline)) void wide_strip(strip *now) { multiply_strip(NR, false, now); }
static __attribute__((noinline)) void narrow_strip(strip *now) { multiply_strip(NR / 2, false, now); }
static __attribute__((noinline)) void unpacked_strip(strip *now) { multiply_strip(NR, true, now); }

static void multiply(const stc_block *block) {
    const stc_view *c = block->c, *unpacked = block->unpacked_b;
    int64_t turns = block->k / TURN_STEPS, strip_turns = stc_max(1, stc_ceil_div(block->m, MR) * turns);
    strip now = {block, .turns_between_terms = stc_max(1, turns / STC_MAX_TERMS),
                 .stored = (tile *)block->stored};
    now.next_b_step = unpacked ? 0 : block->b.panel_bytes * NR / B_WIDTH / strip_turns;
    now.wanted_step =
        stc_min(WHOLE, (block->wanted_count - 1) * WHOLE / (strip_turns * stc_ceil_div(block->n, NR)));
    if (c) {
        now.real_factors = has_real_factors(c);
        now.all_regular = now.real_factors && is_regular(c, 0, (int)stc_ceil_div(block->m, LANES));
        now.fetches_c = block->fetches_c;
    }
    for (; now.j < block->n; now.j += NR) {
        now.columns = (int)stc_min(NR, block->n - now.j);
        if (unpacked) {
            now.next_b = now.b = unpacked->data;
            unpacked_strip(&now);
            continue;
        }
        const char *panel = block->b.data + now.j / B_WIDTH * block->b.panel_bytes;
        now.b = panel + now.j % B_WIDTH * ELEMENT_BYTES;
        now.next_b = panel + block->b.panel_bytes + now.j % B_WIDTH * block->b.panel_bytes / B_WIDTH;
        now.columns > NR / 2 ? wide_strip(&now) : narrow_strip(&now);
    }
}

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
