/* The inner loop of the search for zero blocks. */
enum {
    MARK_AHEAD_BYTES = 4096,      /* over all the lines that are read side by side */
    FAR_MARK_AHEAD_BYTES = 16384, /* the same in a step that `fetches_far` */
    MARK_STREAMS = 2,      /* long lines that are read side by side, which keeps more requests on their way */
    MANY_MARK_STREAMS = 8, /* the same with `intel_memory`: timed on Ice Lake */
    LONG_LINE_BYTES = 4096,
};

/* A bit for each element that is not zero. `poison` turns NaN if one is not finite. */
INLINE uint64_t nonzero_lanes(vec x, vec *poison) {
    *poison = (vec)((vec_bits)*poison | (vec_bits)(x - x));
    if (PARTS == 2) /* one real for each element, which is zero only if both parts are */
        x = (vec)((vec_bits)SHUFFLE(x, (vec){0}, EVERY_OTHER, 0) |
                  (vec_bits)SHUFFLE(x, (vec){0}, EVERY_OTHER, 1));
#ifdef NONZERO_REALS
    return (uint64_t)NONZERO_REALS(x);
#else
    uint64_t bits = 0;
    UNROLL for (int lane = 0; lane < LANES; lane++)
        bits |= (uint64_t)(x[lane] != 0) << lane;
    return bits;
#endif
}

/* The bits of up to 64 rows of one column. Each vector's come in at the top, which spares a variable shift.
 */
INLINE uint64_t mark_rows(bool adjacent, const char *column, const stc_line *row, int64_t first, int count,
                          bool is_far, int64_t ahead, vec *poison) {
    const int64_t *offsets = row->offsets + first;
    const char *start = column + *offsets;
    uint64_t bits = 0;
    int i = 0;
    for (; i + (adjacent ? LANES : 1) <= count; i += LANES) {
        const char *at = adjacent ? start + i * ELEMENT_BYTES : column + offsets[i];
        prefetch_stream(is_far, at, ahead);
        const vec x = adjacent ? load(at) : load_block(column, offsets + i, row->runs[(first + i) / LANES]);
        bits = bits >> LANES | nonzero_lanes(x, poison) << (64 - LANES);
    }
    if (i < count) {
        prefetch_stream(is_far, start, i * ELEMENT_BYTES + ahead);
        const vec x = load_first(start + i * ELEMENT_BYTES, count - i);
        bits = bits >> LANES | nonzero_lanes(x, poison) << (64 - LANES), i += LANES;
    }
    return bits >> (64 - i) & ~(uint64_t)0 >> (64 - count);
}

/* Takes a piece of a run in each of some columns in turn. Short runs then follow each other in memory. */
INLINE void mark_columns(bool adjacent, const stc_view *view, int64_t run, int64_t first, int64_t end,
                         uint64_t *words, int64_t words_per_column, vec *poison) {
    const stc_line *row = &view->term->row;
    const int64_t *rows = row->offsets, *cols = view->term->col.offsets, height = row->count;
    const char *data = view->data;
    /* Past the last row, the fetches go on in the next columns, taken to lie as far apart as these. */
    const bool is_far = view->fetches_far;
    const int64_t bytes = is_far ? FAR_MARK_AHEAD_BYTES : MARK_AHEAD_BYTES << view->intel_memory;
    const int64_t wanted = stc_ceil_div(bytes / ELEMENT_BYTES, end - first);
    const int64_t lead = stc_min(height, run < height ? stc_round_up(wanted, run) : wanted);
    const int64_t next_columns = cols[end - 1] - cols[first] + cols[1] - cols[0];
    for (int64_t i = 0, left = run - row->start % run; i < height;) {
        const int count = (int)stc_min(stc_min(adjacent ? left : 64, 64 - i % 64), height - i);
        const int64_t ahead =
            (i + lead < height ? rows[i + lead] : rows[i + lead - height] + next_columns) - rows[i];
        uint64_t *word = words + first * words_per_column + i / 64;
        for (int64_t j = first; j < end; j++, word += words_per_column)
            *word |= mark_rows(adjacent, data + cols[j], row, i, count, is_far, ahead, poison) << i % 64;
        i += count, left = left > count ? left - count : run;
    }
}

static bool mark_nonzeros(const stc_view *view, int64_t run, uint64_t *words, int64_t words_per_column) {
    const int64_t columns = view->term->col.count;
    const int64_t streams = view->intel_memory ? MANY_MARK_STREAMS : MARK_STREAMS;
    const int64_t side = run * ELEMENT_BYTES >= LONG_LINE_BYTES ? streams : columns;
    vec poison = {0};
    for (int64_t first = 0; first < columns; first += side) {
        const int64_t end = stc_min(first + side, columns);
        run > 1 ? mark_columns(true, view, run, first, end, words, words_per_column, &poison)
                : mark_columns(false, view, run, first, end, words, words_per_column, &poison);
    }
    bool finite = true;
    for (int r = 0; r < REALS; r++) finite &= poison[r] == 0;
    return finite;
}
