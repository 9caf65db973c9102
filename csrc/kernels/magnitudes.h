/* The inner loop of the guard's scan. It reads several columns at once, which keeps memory busier. */
enum { SCAN_COLUMNS = 8, SCAN_AHEAD = 512, SCAN_SHORT_BYTES = 4096 };

INLINE void scan_columns(int columns, bool by_row, const stc_view *view, int64_t first, double *sums,
                         double *squares) {
    const stc_line *row = &view->term->row;
    const int64_t *cols = view->term->col.offsets + first;
    vec sum[SCAN_COLUMNS], square[SCAN_COLUMNS];
    UNROLL for (int j = 0; j < columns; j++)
        sum[j] = square[j] = (vec){0};
    /* A long run is fetched further along, and any other in the next columns. */
    const int64_t bytes = row->count * ELEMENT_BYTES, span = row->offsets[row->count - 1] - row->offsets[0];
    const int64_t ahead =
        bytes > SCAN_SHORT_BYTES && span <= 2 * bytes ? SCAN_AHEAD : cols[columns] - cols[0];
    for (int64_t i = 0; i < row->count; i += LANES) {
        vec x[SCAN_COLUMNS];
        load_blocks(columns, x, view->data, cols, row->offsets + i, row->runs[i / LANES]);
        UNROLL for (int j = 0; j < columns; j++) {
            prefetch_near(view->data, cols[j] + row->offsets[i] + ahead);
            if (i + LANES > row->count) x[j] = keep_first(x[j], (int)(row->count - i));
            sum[by_row ? 0 : j] += magnitude(x[j]), square[by_row ? 0 : j] += x[j] * x[j];
        }
        if (!by_row) continue;
        for (int r = 0; r < REALS; r++)
            sums[i + r / PARTS] += sum[0][r], squares[i + r / PARTS] += square[0][r];
        sum[0] = square[0] = (vec){0};
    }
    if (!by_row) UNROLL
        for (int j = 0; j < columns; j++) {
            for (int r = 0; r < REALS; r++) sums[first + j] += sum[j][r], squares[first + j] += square[j][r];
        }
}

INLINE void scan_all_columns(bool by_row, const stc_view *view, double *sums, double *squares) {
    int64_t j = 0, count = view->term->col.count;
    for (; j + SCAN_COLUMNS <= count; j += SCAN_COLUMNS)
        scan_columns(SCAN_COLUMNS, by_row, view, j, sums, squares);
    for (; j < count; j++) scan_columns(1, by_row, view, j, sums, squares);
}

static void add_magnitudes(const stc_view *view, bool by_row, double *sums, double *squares) {
    if (by_row)
        scan_all_columns(true, view, sums, squares);
    else
        scan_all_columns(false, view, sums, squares);
}
