/* The inner two loops for long tiles, and for all that go to several blocks of C or to a stored M. */
enum { WHOLE = 256 }; /* a position in the list of wanted lines counts in these parts of an entry */

/* One strip of columns. What it fetches meanwhile comes little by little, so that requests never pile up. */
typedef struct {
    const stc_block *block;
    int64_t j;
    const char *b;
    tile *stored;
    const char *next_b;
    int64_t next_b_step, wanted_at, wanted_step;
    int64_t direct_rows, direct_columns; /* of C that all terms have, if they take real factors */
    bool all_regular, fetches_c;
    bool is_lean; /* there is so little to fetch that turns may be twice as long */
} strip;

enum { SPAN_LINES = (SPAN_BYTES + 63) / 64, TILE_LINES = 2 * SPAN_LINES * NR * STC_MAX_TERMS };
enum { STORED_LINES = (sizeof(tile) + 63) / 64 };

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

/* The tiles of one height from row i on. Where another thread shares the core, each instruction beside the
 * FMAs costs time, so a `lean` tile has half as many turns. */
INLINE void multiply_tiles(int vectors, int columns, int lean, strip *now, int64_t i, int64_t end) {
    const stc_block *block = now->block;
    const stc_view *c = block->c;
    const int steps = TURN_STEPS << lean;
    const int64_t *wanted = block->wanted;
    const char *a = block->a.data + i / MR * block->a.panel_bytes;
    const int64_t j0 = now->j, all_turns = block->k / steps;
    const int64_t next_b_step = now->next_b_step << lean, wanted_step = now->wanted_step << lean;
    uintptr_t next_b = (uintptr_t)now->next_b;
    int64_t wanted_at = now->wanted_at;
    for (; i < end; i += MR, a += block->a.panel_bytes) {
        tile sum, *stored = now->stored;
        cursor at = {a, now->b};
        start_tile(vectors, columns, &sum, &at, block->k);
        /* A tile fetches the next one's M and C, a line in each turn. Many at once would hold it up. */
        uintptr_t lines[STORED_LINES + TILE_LINES], *line = lines, *last = lines;
        if (stored) {
            now->stored++;
            UNROLL for (int n = 0; n < STORED_LINES; n++)
                *last++ = (uintptr_t)now->stored + 64 * (uintptr_t)n;
        }
        const int64_t next_i = i + MR < block->m ? i + MR : 0, next_j = next_i ? j0 : j0 + NR;
        if (now->fetches_c) last += list_tile(c, next_i, next_j, last);
        while (last - line > all_turns) prefetch_far((char *)*line++, 0);
        for (int64_t turns = all_turns; turns > 0; turns--) {
            if (line < last) prefetch_far((char *)*line++, 0);
            if (PAIRED && lean) prefetch_far((char *)next_b, 64); /* as it is lean up to twice the step */
            prefetch_far((char *)next_b, 0), next_b += (uintptr_t)next_b_step;
            prefetch_far(NULL, wanted[(uint64_t)wanted_at / WHOLE]), wanted_at += wanted_step;
            add_steps(steps, vectors, columns, &sum, &at);
        }
        for (int p = 0; p < block->k % steps / (1 + PAIRED); p++)
            add_steps(1 + PAIRED, vectors, columns, &sum, &at);
        if (PAIRED && block->k % 2) add_steps(1, vectors, columns, &sum, &at);
        end_tile(vectors, columns, &sum, block);

        if (block->resume) {
            EACH_VECTOR sum.column[j][v] += stored->column[j][v];
        }
        if (!c) {
            EACH_VECTOR stored->column[j][v] = sum.column[j][v];
        } else if (j0 + columns <= now->direct_columns &&
                   (now->all_regular ||
                    (i + vectors * LANES <= now->direct_rows && is_regular(c, i, vectors)))) {
            for (const stc_term *term = c->term; term < c->term + c->terms; term++)
                write_regular(vectors, columns, c->data, term->row.offsets + i, term->col.offsets + j0, &sum,
                              (real)term->weight.re, (real)term->keep.re);
        } else {
            tile product;
            EACH_VECTOR product.column[j][v] = sum.column[j][v];
            write_back(c, &product, i, vectors, j0, columns);
        }
    }
    now->next_b = (char *)next_b, now->wanted_at = wanted_at;
}

static __attribute__((noinline)) void lean_tiles(strip *now, int64_t i, int64_t end) {
    multiply_tiles(TILE_VECTORS, NR, true, now, i, end);
}

static __attribute__((noinline)) void busy_tiles(strip *now, int64_t i, int64_t end) {
    multiply_tiles(TILE_VECTORS, NR, false, now, i, end);
}

/* The rows below the tall tiles. */
INLINE void multiply_rest(int columns, strip *now, int64_t tall) {
    int64_t m = now->block->m;
    if (TILE_VECTORS > 2 && m - tall > LANES)
        multiply_tiles(2, columns, false, now, tall, m);
    else if (m > tall)
        multiply_tiles(1, columns, false, now, tall, m);
}

static __attribute__((noinline)) void wide_rest(strip *now, int64_t tall) { multiply_rest(NR, now, tall); }

static __attribute__((noinline)) void narrow_strip(strip *now, int64_t top, int64_t tall) {
    multiply_tiles(TILE_VECTORS, NR / 2, false, now, top, tall);
    multiply_rest(NR / 2, now, tall);
}

/* Finds the part of C that tiles may reach straight from the registers. */
static void find_direct_part(strip *now, const stc_view *c) {
    const int64_t m = now->block->m;
    if (!has_real_factors(c)) return;
    now->direct_rows = m, now->direct_columns = now->block->n;
    for (const stc_term *term = c->term; term < c->term + c->terms; term++) {
        now->direct_rows = stc_min(now->direct_rows, term->row.count);
        now->direct_columns = stc_min(now->direct_columns, term->col.count);
    }
    now->all_regular = now->direct_rows == m && is_regular(c, 0, (int)stc_ceil_div(m, LANES));
}

static void multiply(const stc_block *block) {
    const stc_view *c = block->c;
#if !PAIRED
    if (block->unpacked_a || block->unpacked_b ||
        (is_plain(block) && (block->k <= STC_SHORT_TILE_K || block->has_b_near))) {
        multiply_plain(block);
        return;
    }
#endif
    const int64_t turns = block->k / TURN_STEPS, tall = tall_rows(block->m);
    const int64_t strip_turns = stc_max(1, stc_ceil_div(block->m, MR) * turns);
    strip now = {block, .stored = (tile *)block->stored};
    now.next_b_step = block->b.panel_bytes * NR / B_WIDTH / strip_turns;
    now.wanted_step =
        stc_min(WHOLE, (block->wanted_count - 1) * WHOLE / (strip_turns * stc_ceil_div(block->n, NR)));
    if (c) find_direct_part(&now, c), now.fetches_c = block->fetches_c;
    const int c_lines = now.fetches_c ? c->terms * NR * SPAN_LINES * (c->type == TYPE ? 1 : 2) : 0;
    const int lines = c_lines + (block->stored ? STORED_LINES : 0);
    now.is_lean =
        now.wanted_step <= WHOLE / 2 && now.next_b_step <= 48 << PAIRED && turns >= stc_max(16, 2 * lines);
    for (; now.j < block->n; now.j += NR) {
        const int64_t top = top_of(now.j, block->skew);
        const char *next_panel = block->b.data + (now.j / B_WIDTH + 1) * block->b.panel_bytes;
        now.b = packed_columns(&block->b, now.j);
        now.next_b = next_panel + now.j % B_WIDTH * block->b.panel_bytes / B_WIDTH;
        if (block->n - now.j <= NR / 2) {
            narrow_strip(&now, top, tall);
            continue;
        }
        now.is_lean ? lean_tiles(&now, top, tall) : busy_tiles(&now, top, tall);
        if (tall < block->m) wide_rest(&now, tall);
    }
}
