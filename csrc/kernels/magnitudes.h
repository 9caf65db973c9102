/* The inner loop of the guard's scan. It reads several columns at once, which keeps memory busier. */
enum { SCAN_COLUMNS = 8, SCAN_AHEAD = 512 };

INLINE void scan_columns(int columns, bool by_row, const stc_view *view, int64_t first, double *sums,
                         double *squares) {
    const stc_line *row = &view->term->row;
    const char *column[SCAN_COLUMNS];
    vec sum[SCAN_COLUMNS], square[SCAN_COLUMNS];
    UNROLL for (int j = 0; j < columns; j++) {
        column[j] = view->data + view->term->col.offsets[first + j];
        sum[j] = square[j] = (vec){0};
    }
    for (int64_t i = 0; i < row->count; i += LANES) {
        uint32_t runs = row->runs[i / LANES];
        UNROLL for (int j = 0; j < columns; j++) {
            prefetch_near(column[j], row->offsets[i] + SCAN_AHEAD);
            vec x = load_block(column[j], row->offsets + i, runs);
            if (runs != REGULAR) x = keep_first(x, filled_lanes(runs));
            sum[by_row ? 0 : j] += magnitude(x), square[by_row ? 0 : j] += x * x;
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
