/* For a thin product whose operands both run along k: a register tile of dots shares its loads,
 * and nothing is packed. */
enum { DOT_ROWS = PARTS == 1 || NR > 4 ? 4 : 2, DOT_ROW_AHEAD = DOT_AHEAD * DOTS / DOT_ROWS };

/* A block of k, as pieces that are runs of memory in both operands. */
typedef struct {
    int count;
    struct {
        int64_t start[2], length;
    } at[STC_DOT_RUNS];
} runs_of_k;

INLINE void add_to_tile(int columns, dot_sum sum[][STC_DOT_COLUMNS], const char *const *rows, int64_t x_at,
                        const char *const *cols, int64_t y_at, int count) {
    vec y[STC_DOT_COLUMNS];
    UNROLL for (int j = 0; j < columns; j++) {
        y[j] = load_spaced(cols[j] + y_at, 1, count);
        IN_REGISTER(y[j]);
    }
    UNROLL for (int i = 0; i < DOT_ROWS; i++) {
        vec x = load_spaced(rows[i] + x_at, 1, count);
        IN_REGISTER(x);
        UNROLL for (int j = 0; j < columns; j++)
            sum[i][j].alike += x * y[j];
        x = SHUFFLE(x, x, PARTNER, 1);
        UNROLL for (int j = 0; j < columns; j++)
            if (PARTS == 2) sum[i][j].crossed += x * y[j];
    }
}

/* Past the block's end, the offsets of rows repeat, and `totals` has room for those. */
INLINE void add_dot_tile(int columns, const char *const *rows, const char *const *cols, const runs_of_k *runs,
                         stc_scalar *totals, int64_t leap, int64_t height, bool is_far, int64_t ahead) {
    dot_sum sum[DOT_ROWS][STC_DOT_COLUMNS] = {0};
    for (int run = 0; run < runs->count; run++) {
        int64_t x = runs->at[run].start[STC_A], y = runs->at[run].start[STC_B], left = runs->at[run].length;
        for (; left >= LINE_VECTORS * LANES; left -= LINE_VECTORS * LANES) {
            UNROLL for (int i = 0; i < DOT_ROWS; i++)
                prefetch_stream(is_far, rows[i], x + ahead);
            UNROLL for (int j = 0; j < columns; j++)
                prefetch_near(cols[j], y + DOT_AHEAD);
            UNROLL for (int v = 0; v < LINE_VECTORS; v++, x += VECTOR_BYTES, y += VECTOR_BYTES)
                add_to_tile(columns, sum, rows, x, cols, y, LANES);
        }
        for (; left >= LANES; left -= LANES, x += VECTOR_BYTES, y += VECTOR_BYTES)
            add_to_tile(columns, sum, rows, x, cols, y, LANES);
        if (left) add_to_tile(columns, sum, rows, x, cols, y, (int)left);
    }
    UNROLL for (int j = 0; j < columns; j++) UNROLL
        for (int i = 0; i < DOT_ROWS; i++) add_to_total(&totals[j * height + i * leap], sum[i][j], false);
}

/* A tile's rows lie far apart, so that each is a stream in the order of memory, except in a triangle. */
INLINE void walk_dot_tiles(bool is_far, const stc_slice *block, stc_scratch *scratch, const runs_of_k *runs) {
    const bool is_triangle = block->step->triangle;
    const bool goes_further = is_far || (VECTOR_BYTES == 64 && block->step->fetches[STC_A]);
    const int64_t ahead = DOT_ROW_AHEAD * (goes_further ? STC_FAR_FACTOR : 1);
    const int64_t *offsets = scratch->view[STC_A].term->row.offsets;
    const int64_t height = stc_round_up(block->m, DOT_ROWS);
    const int64_t leap = is_triangle ? 1 : height / DOT_ROWS;
    for (int64_t tile = 0; tile < height / DOT_ROWS; tile++) {
        const int64_t i = is_triangle ? tile * DOT_ROWS : tile;
        const int64_t n = is_triangle ? stc_min(block->n, i + DOT_ROWS) : block->n;
        const char *rows[DOT_ROWS], *cols[STC_DOT_COLUMNS];
        UNROLL for (int r = 0; r < DOT_ROWS; r++)
            rows[r] = block->data[STC_A] + offsets[i + r * leap];
        for (int64_t j = 0, columns; j < n; j += columns) {
            columns = n - j == 4 ? 2 : stc_min(n - j, STC_DOT_COLUMNS); /* not three and one */
            for (int c = 0; c < columns; c++) cols[c] = block->data[STC_B] + scratch->n[STC_B].offsets[j + c];
            stc_scalar *totals = (stc_scalar *)scratch->stored + j * height + i;
            UNROLL for (int width = 1; width <= STC_DOT_COLUMNS; width++)
                if (columns == width)
                    add_dot_tile(width, rows, cols, runs, totals, leap, height, is_far, ahead);
        }
    }
}

static __attribute__((noinline)) void add_dot_tiles(const stc_slice *block, stc_scratch *scratch,
                                                    const runs_of_k *runs) {
    VECTOR_BYTES == 64 && block->step->fetches_far ? walk_dot_tiles(true, block, scratch, runs)
                                                   : walk_dot_tiles(false, block, scratch, runs);
}

/* Returns where the block ends. */
static int64_t list_runs(runs_of_k *runs, const stc_step *step, int64_t p, int64_t end) {
    const int64_t length = step->k.axes->length;
    end = stc_min(end, p + step->kc);
    for (runs->count = 0; p < end && runs->count < STC_DOT_RUNS; p += runs->at[runs->count++].length) {
        for (int x = STC_A; x <= STC_B; x++) runs->at[runs->count].start[x] = stc_offset(&step->k, x, p);
        runs->at[runs->count].length = stc_min(end - p, length - p % length);
    }
    return p;
}

static void run_dot_tiles(const stc_slice *slice, stc_scratch *scratch, stc_watch *watch) {
    const stc_step *step = slice->step;
    stc_scalar *totals = (stc_scalar *)scratch->stored;
    stc_line *a_rows = &scratch->view[STC_A].term->row, *c_rows = &scratch->view[STC_C].term->row;
    for (int x = STC_B; x <= STC_C; x++) stc_line_set(&scratch->n[x], &step->n, slice->n0, slice->n);
    stc_slice block = *slice;
    for (int64_t i = 0; i < slice->m; i += step->mc) {
        block.m = stc_min(step->mc, slice->m - i);
        block.data[STC_A] = slice->data[STC_A] + stc_line_slide(a_rows, &step->m, slice->m0 + i, block.m);
        block.data[STC_C] = slice->data[STC_C] + stc_line_slide(c_rows, &step->m, slice->m0 + i, block.m);
        const int64_t column_step = stc_round_up(block.m, DOT_ROWS);
        memset(totals, 0, (size_t)(column_step * slice->n) * sizeof *totals);
        for (int64_t p = slice->k0, end = p + slice->k; p < end;) {
            if (stc_stopped(watch)) return;
            runs_of_k runs;
            p = list_runs(&runs, step, p, end);
            add_dot_tiles(&block, scratch, &runs);
        }
        for (int64_t j = 0; j < slice->n; j++)
            write_dots(slice, totals + j * column_step, block.data[STC_C] + scratch->n[STC_C].offsets[j],
                       c_rows->offsets, block.m);
    }
}
