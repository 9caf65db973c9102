/* The inner two loops, and the micro-kernel.
 *
 * The micro-kernel is real. A complex product takes two of its steps for each index of k, one with a
 * column of A and the real parts of B, and one with i times that column and the imaginary parts. */
#define B_WIDTH (NR > LANES ? NR : LANES)
#define B_STEP_BYTES (B_WIDTH * ELEMENT_BYTES)
#define TURN_STEPS (4 / PARTS) /* of k, between two prefetches */

enum { IN_PLACE_AHEAD = 8192 }; /* bytes of a B in place that are on their way from memory */
enum { WHOLE = 256 };           /* a position in the list of wanted lines counts in these parts of an entry */

/* Where the micro-kernel finds B: in panels, or in place with k's entries adjacent or not. */
typedef enum { B_PACKED, B_ADJACENT, B_SCATTERED } b_layout;

/* How much a tile fetches as it computes: all that is asked; with B packed, so little that turns may be twice
 * as long; or with B in place, nothing. Where another thread shares the core, each instruction beside the
 * FMAs costs time. */
typedef enum { BUSY, LEAN, BARE } pace;

/* Where the micro-kernel has got to along k. */
typedef struct {
    const char *a, *b, *b_column[NR];
    const int64_t *depth;
} cursor;

/* One strip of columns. What it fetches meanwhile comes little by little, so that requests never pile up. */
typedef struct {
    const stc_block *block;
    int64_t j;
    int columns;
    const char *b;
    tile *stored;
    const char *next_b;
    int64_t next_b_step, wanted_at, wanted_step;
    int64_t leap; /* from these columns of a B in place to those that the first tile fetches */
    bool real_factors, all_regular, fetches_c, streams;
    bool is_short; /* a tile has too few turns, and too few lines of C, to repay a list of them */
    bool has_rest; /* there is so little to fetch that tiles need not be BUSY */
} strip;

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

enum { SPAN_LINES = (SPAN_BYTES + 63) / 64, TILE_LINES = 2 * SPAN_LINES * NR * STC_MAX_TERMS };

/* Lists the cache lines of a tile of C, and returns their count. Neighbours in memory come far apart, or the
 * CPU would take them for a stream and fetch on past the tile. Past the block's end, the offsets repeat. */
INLINE int64_t list_tile(const stc_view *c, int64_t i, int64_t j, uintptr_t *restrict lines) {
    int64_t count = 0;
    for (int line = 0; line < (c->type == TYPE ? SPAN_BYTES : 2 * SPAN_BYTES); line += 64)
        for (const stc_term *term = c->term; term < c->term + c->terms; term++, count += NR) {
            const uintptr_t row = (uintptr_t)c->data + (uintptr_t)(term->row.offsets[i] + line);
            const int64_t *restrict cols = term->col.offsets + j;
            UNROLL for (int column = 0; column < NR; column++)
                lines[count + column] = row + (uintptr_t)cols[column];
        }
    return count;
}

INLINE void fetch_tile(const stc_view *c, int64_t i, int64_t j) {
    const char *row = c->data + c->term->row.offsets[i];
    UNROLL for (int column = 0; column < NR; column++) UNROLL
        for (int line = 0; line < SPAN_BYTES; line += 64)
            prefetch_far(row, c->term->col.offsets[j + column] + line);
}

/* The tiles of one height from row i on. */
INLINE void multiply_tiles(int vectors, int columns, b_layout layout, pace how, strip *now, int64_t i,
                           int64_t end) {
    const stc_block *block = now->block;
    const stc_view *c = block->c;
    const int lean = how != BUSY, steps = TURN_STEPS << lean;
    const char *const *wanted = block->wanted, *a = block->a.data + i / MR * block->a.panel_bytes;
    const int64_t j0 = now->j, all_turns = block->k / steps;
    const int64_t next_b_step = now->next_b_step << lean, wanted_step = now->wanted_step << lean;
    uintptr_t next_b = (uintptr_t)now->next_b;
    int64_t wanted_at = now->wanted_at;
    for (; i < end; i += MR, a += block->a.panel_bytes) {
        tile sum, *stored = how == BARE ? NULL : now->stored;
        EACH_VECTOR sum.column[j][v] = (vec){0};
        cursor at = {a, now->b, .depth = layout != B_PACKED ? block->unpacked_b->term->col.offsets : NULL};
        UNROLL for (int j = 0; j < columns; j++)
            at.b_column[j] = layout == B_PACKED ? now->b
                                                : now->b + block->unpacked_b->term->row.offsets[j0 + j] +
                                                      (layout == B_ADJACENT ? *at.depth : 0);
        if (stored) {
            now->stored++;
            UNROLL for (int line = 0; line < (int)sizeof(tile); line += 64)
                prefetch_far(stored + 1, line);
        }
        const int64_t leap = layout != B_PACKED && how == BUSY && i == 0 ? now->leap : 0;
        /* A tile fetches the next one's C, a line in each turn. Many at once would hold it up. */
        uintptr_t lines[TILE_LINES], *line = lines, *last = lines;
        const int64_t next_i = i + MR < block->m ? i + MR : 0, next_j = next_i ? j0 : j0 + NR;
        if (how != BARE && now->fetches_c && now->is_short)
            fetch_tile(c, next_i, next_j);
        else if (how != BARE && now->fetches_c)
            last += list_tile(c, next_i, next_j, lines);
        while (last - line > all_turns) prefetch_far((char *)*line++, 0);
        for (int64_t turns = all_turns; turns > 0; turns--) {
            if (line < last) prefetch_far((char *)*line++, 0);
            if (layout == B_PACKED) prefetch_far((char *)next_b, 0), next_b += (uintptr_t)next_b_step;
            if (how != BARE) prefetch_far(wanted[(uint64_t)wanted_at / WHOLE], 0), wanted_at += wanted_step;
            UNROLL for (int j = 0; j < columns; j++)
                if (leap)
                    prefetch_far(at.b_column[j],
                                 leap + (layout == B_SCATTERED ? at.depth[j % TURN_STEPS] : 0));
            UNROLL for (int p = 0; p < steps; p++)
                add_outer_product(vectors, columns, layout, &sum, &at);
        }
        for (int p = 0; p < block->k % steps; p++) add_outer_product(vectors, columns, layout, &sum, &at);

        if (how != BARE && block->resume) {
            EACH_VECTOR sum.column[j][v] += stored->column[j][v];
        }
        if (how != BARE && !c) {
            EACH_VECTOR stored->column[j][v] = sum.column[j][v];
        } else if (now->columns == columns &&
                   (now->all_regular || (now->real_factors && is_regular(c, i, vectors)))) {
            write_regular(vectors, columns, c, &sum, i, j0, now->streams);
        } else {
            tile product;
            EACH_VECTOR product.column[j][v] = sum.column[j][v];
            write_back(c, &product, i, vectors, j0, now->columns);
        }
    }
    now->next_b = (char *)next_b, now->wanted_at = wanted_at;
}

static __attribute__((noinline)) void lean_tiles(strip *now, int64_t i, int64_t end) {
    multiply_tiles(TILE_VECTORS, NR, B_PACKED, LEAN, now, i, end);
}

/* The rows below the whole tiles. */
INLINE void multiply_rest(int columns, b_layout layout, pace how, strip *now, int64_t tall) {
    int64_t m = now->block->m;
    if (m - tall > LANES)
        multiply_tiles(2, columns, layout, how, now, tall, m);
    else if (m > tall)
        multiply_tiles(1, columns, layout, how, now, tall, m);
}

static __attribute__((noinline)) void bare_tiles(strip *now, int64_t i, int64_t tall) {
    multiply_tiles(TILE_VECTORS, NR, B_ADJACENT, BARE, now, i, tall);
    multiply_rest(NR, B_ADJACENT, BARE, now, tall);
}

INLINE void multiply_strip(int columns, b_layout layout, strip *now) {
    int64_t tall = stc_ceil_div(now->block->m, LANES) / TILE_VECTORS * MR;
    int64_t top = stc_max(0, now->j + now->block->skew) / MR * MR;
    bool lean = layout == B_PACKED && columns == NR && now->has_rest;
    bool bare = layout == B_ADJACENT && now->has_rest && tall;
    int64_t busy = lean ? 0 : !bare ? tall : now->leap ? MR : 0;
    if (top < busy) multiply_tiles(TILE_VECTORS, columns, layout, BUSY, now, top, busy);
    if (lean && top < tall) lean_tiles(now, top, tall);
    bare ? bare_tiles(now, stc_max(top, busy), tall) : multiply_rest(columns, layout, BUSY, now, tall);
}

static __attribute__((noinline)) void wide_strip(strip *now) { multiply_strip(NR, B_PACKED, now); }
static __attribute__((noinline)) void narrow_strip(strip *now) { multiply_strip(NR / 2, B_PACKED, now); }
static __attribute__((noinline)) void adjacent_strip(strip *now) { multiply_strip(NR, B_ADJACENT, now); }
static __attribute__((noinline)) void scattered_strip(strip *now) { multiply_strip(NR, B_SCATTERED, now); }

/* A small B fetches the next entry of the batch, and any other later columns: at least two cache lines
 * on, in case its memory runs along them. */
INLINE int64_t leap_from(const stc_block *block, int64_t j) {
    int64_t strip_bytes = block->k * ELEMENT_BYTES * NR;
    if (block->next_entry && strip_bytes * block->n <= 4 * IN_PLACE_AHEAD * NR) return block->next_entry;
    int64_t ahead = NR * stc_max(stc_ceil_div(2 * 64, NR * ELEMENT_BYTES), IN_PLACE_AHEAD / (int)strip_bytes);
    const int64_t *column = block->unpacked_b->term->row.offsets + j;
    return j + ahead < block->n ? column[ahead] - *column : (column[1] - *column) * ahead;
}

static void multiply(const stc_block *block) {
    const stc_view *c = block->c, *unpacked = block->unpacked_b;
    int64_t turns = block->k / TURN_STEPS, strip_turns = stc_max(1, stc_ceil_div(block->m, MR) * turns);
    strip now = {block, .stored = (tile *)block->stored};
    now.next_b_step = unpacked ? 0 : block->b.panel_bytes * NR / B_WIDTH / strip_turns;
    now.wanted_step =
        stc_min(WHOLE, (block->wanted_count - 1) * WHOLE / (strip_turns * stc_ceil_div(block->n, NR)));
    if (c) {
        now.real_factors = has_real_factors(c);
        now.all_regular = now.real_factors && is_regular(c, 0, (int)stc_ceil_div(block->m, LANES));
        now.fetches_c = block->fetches_c;
        now.is_short = block->k <= STC_SHORT_TILE_K && c->terms == 1 && c->type == TYPE;
        now.streams = block->streams && now.all_regular && c->terms == 1 && is_aligned(c);
    }
    const stc_line *k = unpacked ? &unpacked->term->col : NULL;
    bool adjacent = k && stc_has_stride(k->bundle, STC_B, k->start, k->count, ELEMENT_BYTES);
    now.has_rest = unpacked ? adjacent && block->wanted_count == 1 && !block->stored && !now.fetches_c
                            : now.wanted_step <= WHOLE / 2 && now.next_b_step <= 48 && turns >= 16;
    for (; now.j < block->n; now.j += NR) {
        now.columns = (int)stc_min(NR, block->n - now.j);
        if (unpacked) {
            now.next_b = now.b = unpacked->data;
            now.leap = block->has_b_near ? 0 : leap_from(block, now.j);
            adjacent ? adjacent_strip(&now) : scattered_strip(&now);
            continue;
        }
        const char *panel = block->b.data + now.j / B_WIDTH * block->b.panel_bytes;
        now.b = panel + now.j % B_WIDTH * ELEMENT_BYTES;
        now.next_b = panel + block->b.panel_bytes + now.j % B_WIDTH * block->b.panel_bytes / B_WIDTH;
        now.columns > NR / 2 ? wide_strip(&now) : narrow_strip(&now);
    }
    if (now.streams) END_STREAMS();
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
