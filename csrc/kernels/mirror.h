/* Copies a block below the diagonal of C to its place above it, a square of vectors at a time. */
INLINE void mirror_square(char *c, const stc_term *lower, const stc_term *upper, int64_t i, int64_t j) {
    const int64_t *cols = upper->col.offsets + i, *rows = upper->row.offsets + j;
    const int count = (int)stc_min(LANES, upper->col.count - i);
    const uint32_t runs = upper->row.runs[j / LANES];
    vec square[LANES];
    load_blocks(LANES, square, c, lower->col.offsets + j, lower->row.offsets + i, lower->row.runs[i / LANES]);
    transpose(LANES, square);
    if (runs == REGULAR && count == LANES) {
        UNROLL for (int x = 0; x < LANES; x++)
            store(c + *rows + cols[x], square[x]);
        return;
    }
    vec held[LANES]; /* so that the square itself can stay in registers */
    UNROLL for (int x = 0; x < LANES; x++)
        held[x] = square[x];
    store_blocks(count, held, 1, c, cols, rows, runs);
}

/* The same square in the next block of the row, taken to follow evenly. */
INLINE void fetch_next_square(const char *c, const stc_term *lower, const stc_term *upper, int64_t i,
                              int64_t j) {
    const int64_t *cols = lower->col.offsets, width = lower->col.count;
    const int64_t from = lower->row.offsets[i] + cols[width - 1] + cols[1] - 2 * cols[0];
    const int64_t to = upper->row.offsets[j] + width * ELEMENT_BYTES;
    UNROLL for (int x = 0; x < LANES; x++) {
        if (i * ELEMENT_BYTES % 64 == 0) prefetch_far(c, from + cols[j + x]);
        if (j * ELEMENT_BYTES % 64 == 0) prefetch_far(c, to + upper->col.offsets[i + x]);
    }
}

static void mirror(char *c, const stc_term *lower, const stc_term *upper) {
    const stc_term from = *lower, to = *upper; /* a store could be taken to change the originals */
    const bool on_diagonal = from.row.start == from.col.start;
    for (int64_t i = 0; i < from.row.count; i += LANES) {
        for (int64_t j = 0; j < (on_diagonal ? i : from.col.count); j += LANES)
            fetch_next_square(c, &from, &to, i, j), mirror_square(c, &from, &to, i, j);
        for (int64_t x = i + 1; on_diagonal && x < stc_min(i + LANES, from.row.count); x++)
            for (int64_t y = i; y < x; y++)
                memcpy(c + to.row.offsets[y] + to.col.offsets[x],
                       c + from.row.offsets[x] + from.col.offsets[y], ELEMENT_BYTES);
    }
}
