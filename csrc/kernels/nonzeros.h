/* The inner loop of the search for zero blocks. */
enum {
    MARK_AHEAD = 1024 / ELEMENT_BYTES,
    MARK_STREAMS = 2, /* long lines that are read side by side, which keeps more requests on their way */
    LONG_LINE_BYTES = 4096,
    MARKED = 8 * REAL_BYTES /* rows at a time: a bit of a lane each */
};

#define BIT_OF(i, unused) ((real_bits)1 << i / PARTS)

/* A bit for each of up to MARKED rows that is not zero. `poison` turns NaN if one is not finite. */
INLINE uint64_t mark_rows(bool adjacent, const char *column, const stc_line *row, int64_t first,
                          int64_t ahead, vec *poison) {
    vec_bits found = {0};
    int64_t count = adjacent ? MARKED : stc_min(MARKED, row->count - first);
    const int64_t *offsets = row->offsets + first;
    UNROLL for (int i = 0; i < MARKED; i += LANES) {
        if (i >= count) break;
        int64_t offset = adjacent ? *offsets + i * ELEMENT_BYTES : offsets[i];
        if (i * ELEMENT_BYTES % 64 == 0) prefetch_near(column, offset + ahead);
        vec x = adjacent ? load(column + offset)
                         : load_block(column, offsets + i, row->runs[(first + i) / LANES]);
        found |= (vec_bits)(x != 0) & (vec_bits){EACH(BIT_OF, 0)} << i;
        *poison = (vec)((vec_bits)*poison | (vec_bits)(x - x));
    }
    uint64_t bits = 0;
    UNROLL for (int r = 0; r < REALS; r++)
        bits |= (uint64_t)found[r];
    return bits & ~(uint64_t)0 >> (64 - count);
}

static bool mark_nonzeros(const stc_view *view, uint64_t *words, int64_t words_per_column) {
    const stc_line *row = &view->term->row, *col = &view->term->col;
    bool adjacent = stc_has_stride(row->bundle, row->operand, row->start, row->count, ELEMENT_BYTES);
    int64_t lead = adjacent ? stc_min(MARK_AHEAD, row->count) : row->count;
    vec poison = {0};
    const int64_t side = row->count * ELEMENT_BYTES >= LONG_LINE_BYTES ? MARK_STREAMS : 1;
    for (int64_t first = 0; first < col->count; first += side)
        for (int64_t i = 0; i < row->count; i += MARKED)
            for (int64_t j = first; j < stc_min(first + side, col->count); j++) {
                const char *column = view->data + col->offsets[j];
                int64_t ahead = lead * ELEMENT_BYTES;
                if (i + lead >= row->count)
                    ahead += col->offsets[j + side] - col->offsets[j] - row->count * ELEMENT_BYTES;
                uint64_t bits = adjacent && i + MARKED <= row->count
                                    ? mark_rows(true, column, row, i, ahead, &poison)
                                    : mark_rows(false, column, row, i, ahead, &poison);
                words[j * words_per_column + i / 64] |= bits << i % 64;
            }
    bool finite = true;
    for (int r = 0; r < REALS; r++) finite &= poison[r] == 0;
    return finite;
}
