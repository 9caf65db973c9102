/* Writes a zero block's rows to C together with the zeros between them. */
enum { SPREAD_BYTES = 4096 }; /* of a column, which are put together in L1 and then streamed */

/* Rows `first` to `last` - 1 of column j, into a stretch that stands for the column from `top` on. */
INLINE void spread_rows(const stc_spread *block, int64_t j, int64_t first, int64_t last, char *to,
                        int64_t top) {
    const char *from = block->from + j * block->column_bytes;
    PRAGMA(GCC unroll 4)
    for (int64_t i = first; i < last; i++)
        memcpy(to + (block->rows[i] - top), from + i * ELEMENT_BYTES, ELEMENT_BYTES);
}

/* The zeros lie alike in all columns, so one clearing of the buffer serves them all. */
static void stream_spread(const stc_spread block) {
    vec buffer[SPREAD_BYTES / VECTOR_BYTES];
    for (int64_t top = block.top, end, first = 0, last = 0; top < block.end; top = end, first = last) {
        end = stc_min(block.end, top / 64 * 64 + SPREAD_BYTES);
        while (last < block.m && block.rows[last] < end) last++;
        memset(buffer, 0, (size_t)(end - top));
        for (int64_t j = 0; j < block.n; j++) {
            spread_rows(&block, j, first, last, (char *)buffer, top);
            stream_run(block.c + block.cols[j] + top, (char *)buffer, end - top);
        }
    }
    END_STREAMS();
}

static void spread(const stc_spread *given) {
    const stc_spread block = *given; /* which no store can be taken to change */
    if (HAS_STREAMS && block.streams) {
        stream_spread(block);
        return;
    }
    for (int64_t j = 0; j < block.n; j++) {
        memset(block.c + block.cols[j] + block.top, 0, (size_t)(block.end - block.top));
        spread_rows(&block, j, 0, block.m, block.c + block.cols[j], 0);
    }
}
