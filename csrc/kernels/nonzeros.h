/* The inner loop of the search for zero blocks. */
enum { MARK_AHEAD = 1024 };

#define BIT_OF(i, unused) ((real_bits)1 << i / PARTS)

/* A bit for each of up to 32 rows that is not zero. `poison` turns NaN if one is not finite. */
INLINE uint32_t mark_rows(const char *column, const stc_line *row, int64_t first, int64_t ahead,
                          vec *poison) {
    vec_bits found = {0};
    int64_t count = stc_min(32, row->count - first);
    UNROLL for (int i = 0; i < 32; i += LANES) {
        if (i >= count) break;
        const int64_t *offsets = row->offsets + first + i;
        if (i * ELEMENT_BYTES % 64 == 0) prefetch_near(column, *offsets + ahead);
        vec x = load_block(column, offsets, row->runs[(first + i) / LANES]);
        found |= (vec_bits)(x != 0) & (vec_bits){EACH(BIT_OF, 0)} << i;
        *poison = (vec)((vec_bits)*poison | (vec_bits)(x - x));
    }
    uint32_t bits = 0;
    UNROLL for (int r = 0; r < REALS; r++)
        bits |= (uint32_t)found[r];
    return count < 32 ? bits & ((1u << count) - 1) : bits;
}

static bool mark_nonzeros(const stc_view *view, uint64_t *words, int64_t words_per_column) {
    const stc_line *row = &view->term->row, *col = &view->term->col;
    bool long_runs = stc_has_stride(row->bundle, row->operand, row->start, row->count, ELEMENT_BYTES);
    vec poison = {0};
    for (int64_t j = 0; j < col->count; j++, words += words_per_column) {
        const char *column = view->data + col->offsets[j];
        int64_t ahead = long_runs ? MARK_AHEAD : col->offsets[j + 1] - col->offsets[j];
        for (int64_t i = 0; i < row->count; i += 64) {
            uint64_t high = i + 32 < row->count ? mark_rows(column, row, i + 32, ahead, &poison) : 0;
            words[i / 64] |= high << 32 | mark_rows(column, row, i, ahead, &poison);
        }
    }
    bool finite = true;
    for (int r = 0; r < REALS; r++) finite &= poison[r] == 0;
    return finite;
}
