/* The dot route: vectors run along k, and each entry of C is a sum across the lanes. */
enum {
    DOTS = 4, /* entries of C at once */
    DOT_AHEAD = 512,
    LINE_VECTORS = 64 / VECTOR_BYTES,
};

/* SHARED is adjacent too, and the same for all entries of C. */
typedef enum { ADJACENT, SHARED, SCATTERED, CONSTANT } spacing;

/* One stretch of k in one operand. */
typedef struct {
    spacing how;
    const char *data;
    const int64_t *rows;
    const stc_line *k; /* if scattered */
    bool is_one;
} dot_source;

INLINE vec load_along_k(spacing how, const char *row, const stc_line *k, int64_t p, int count) {
    if (how <= SHARED)
        return count == LANES ? load(row + p * ELEMENT_BYTES) : load_first(row + p * ELEMENT_BYTES, count);
    vec x = how == CONSTANT ? splat_element(row) : load_block(row, k->offsets + p, k->runs[p / LANES]);
    return count == LANES ? x : keep_first(x, count);
}

INLINE void fetch_along_k(spacing how, const char *row, const stc_line *k, int64_t p) {
    if (how == SCATTERED) prefetch_near(row, k->offsets[p] + 2 * DOT_AHEAD);
    if (how == ADJACENT) prefetch_near(row, p * ELEMENT_BYTES + DOT_AHEAD);
}

INLINE void add_dots(int dots, spacing x_how, spacing y_how, const dot_source *x, const dot_source *y,
                     int64_t i, int64_t leap, int64_t k, stc_scalar *totals) {
    vec sum[DOTS];
    const char *x_row[DOTS], *y_row[DOTS];
    UNROLL for (int d = 0; d < DOTS; d++)
        sum[d] = (vec){0};
    UNROLL for (int d = 0; d < dots; d++) {
        x_row[d] = x->data + x->rows[i + d * leap];
        y_row[d] = y->data + y->rows[y_how == SHARED ? 0 : i + d * leap];
    }
#define ADD_TERM(into, d, p, count)                                                                          \
    into = add_product(into, load_along_k(x_how, x_row[d], x->k, p, count),                                  \
                       load_along_k(y_how, y_row[d], y->k, p, count), y->is_one)
#define FETCH(d, p) (fetch_along_k(x_how, x_row[d], x->k, p), fetch_along_k(y_how, y_row[d], y->k, p))
    int64_t p = 0;
    if (dots == 1) { /* a lone sum still needs several chains to keep the adders busy */
        for (; p + DOTS * LANES <= k; p += DOTS * LANES) UNROLL
            for (int d = 0; d < DOTS; d++) {
                if (d % LINE_VECTORS == 0) FETCH(0, p + d * LANES);
                ADD_TERM(sum[d], 0, p + d * LANES, LANES);
            }
        sum[0] = (sum[0] + sum[1]) + (sum[2] + sum[3]);
    }
    for (; dots > 1 && p + LINE_VECTORS * LANES <= k; p += LINE_VECTORS * LANES) UNROLL
        for (int v = 0; v < LINE_VECTORS; v++) UNROLL
            for (int d = 0; d < dots; d++) {
                if (!v) FETCH(d, p);
                ADD_TERM(sum[d], d, p + v * LANES, LANES);
            }
    UNROLL for (int d = 0; d < dots; d++)
        FETCH(d, p);
    for (; p + LANES <= k; p += LANES) UNROLL
        for (int d = 0; d < dots; d++) ADD_TERM(sum[d], d, p, LANES);
    if (p < k) {
        UNROLL for (int d = 0; d < dots; d++)
            ADD_TERM(sum[d], d, p, (int)(k - p));
    }
#undef ADD_TERM
#undef FETCH
    UNROLL for (int d = 0; d < dots; d++) {
        vec total = add_across(sum[d]);
        totals[i + d * leap].re += total[0];
        if (PARTS == 2) totals[i + d * leap].im += total[1];
    }
}

INLINE void add_all_dots(spacing x_how, spacing y_how, const dot_source *x, const dot_source *y, int64_t m,
                         int64_t k, stc_scalar *totals) {
    int64_t leap = x_how == ADJACENT ? m / DOTS : 0; /* far apart, each is a stream in the order of memory */
    for (int64_t i = 0; i < leap; i++) add_dots(DOTS, x_how, y_how, x, y, i, leap, k, totals);
    for (int64_t i = DOTS * leap; i < m; i++) add_dots(1, x_how, y_how, x, y, i, 0, k, totals);
}

/* A scattered y that several entries of C share is gathered once for them all. */
static void add_dots_sharing_y(const dot_source *x, const dot_source *y, int64_t m, int64_t k,
                               stc_scalar *totals, vec *gathered) {
    for (int64_t i = 0, count; i < m; i += count) {
        for (count = 1; i + count < m && y->rows[i + count] == y->rows[i];) count++;
        if (count == 1) {
            add_dots(1, ADJACENT, SCATTERED, x, y, i, 0, k, totals);
            continue;
        }
        for (int64_t p = 0; p < k; p += LANES)
            gathered[p / LANES] = load_block(y->data + y->rows[i], y->k->offsets + p, y->k->runs[p / LANES]);
        dot_source some_x = {ADJACENT, x->data, x->rows + i},
                   one_y = {SHARED, (char *)gathered, &(int64_t){0}};
        add_all_dots(ADJACENT, SHARED, &some_x, &one_y, count, k, totals + i);
    }
}

static void add_stretch(const stc_slice *slice, stc_scratch *scratch, int64_t m, int64_t k0, int64_t k) {
    const stc_bundle *bundle = &slice->step->k;
    dot_source source[2];
    for (int x = STC_A; x <= STC_B; x++) {
        spacing how = stc_has_stride(bundle, x, k0, k, ELEMENT_BYTES) ? ADJACENT
                      : stc_has_stride(bundle, x, k0, k, 0)           ? CONSTANT
                                                                      : SCATTERED;
        if (x == STC_B && how == CONSTANT && source[STC_A].how == CONSTANT) source[STC_A].how = SCATTERED;
        const int64_t *rows = scratch->view[x].term->row.offsets;
        source[x] = (dot_source){how, slice->data[x], rows, &scratch->k[x], slice->step->plain_sum};
    }
    for (int x = STC_A; x <= STC_B; x++) {
        bool scattered = source[x].how == SCATTERED;
        source[x].data +=
            scattered ? stc_line_slide(&scratch->k[x], bundle, k0, k) : stc_offset(bundle, x, k0);
    }
    for (int x = STC_A; x <= STC_B && m > 1 && source[STC_A].how + source[STC_B].how == ADJACENT; x++)
        if (stc_has_stride(&slice->step->m, x, scratch->view[x].term->row.start, m, 0))
            source[x].how = SHARED;
    bool swap = source[STC_A].how > source[STC_B].how;
    const dot_source *x = &source[swap], *y = &source[!swap];
    stc_scalar *totals = (stc_scalar *)scratch->stored;
    if (x->how == SCATTERED && y->how == CONSTANT)
        add_all_dots(SCATTERED, CONSTANT, x, y, m, k, totals);
    else if (x->how == SCATTERED)
        add_all_dots(SCATTERED, SCATTERED, x, y, m, k, totals);
    else if (y->how == SCATTERED)
        add_dots_sharing_y(x, y, m, k, totals, (vec *)scratch->packed[STC_B]);
    else if (y->how == CONSTANT)
        add_all_dots(ADJACENT, CONSTANT, x, y, m, k, totals);
    else if (y->how == SHARED)
        add_all_dots(ADJACENT, SHARED, x, y, m, k, totals);
    else
        add_all_dots(ADJACENT, ADJACENT, x, y, m, k, totals);
}

static void run_dot(const stc_slice *slice, stc_scratch *scratch, stc_watch *watch) {
    const stc_step *step = slice->step;
    stc_scalar *totals = (stc_scalar *)scratch->stored;
    int64_t run = step->k.rank > 1 && !step->k.tile[0] && step->k.axes->length >= STC_DOT_LONG_RUN
                      ? step->k.axes->length
                      : step->k.size;
    for (int64_t i = 0; i < slice->m; i += step->mc) {
        int64_t m = stc_min(step->mc, slice->m - i), end = slice->k0 + slice->k;
        for (int x = STC_A; x <= STC_C; x++)
            stc_line_set(&scratch->view[x].term->row, &step->m, slice->m0 + i, m);
        memset(totals, 0, (size_t)m * sizeof *totals);
        for (int64_t p = slice->k0, k; p < end; p += k) {
            if (stc_stopped(watch)) return;
            k = stc_min(stc_min(step->kc, end - p), run - p % run);
            add_stretch(slice, scratch, m, p, k);
        }
        const int64_t *rows = scratch->view[STC_C].term->row.offsets;
        for (int64_t row = 0; row < m; row += LANES) {
            int count = (int)stc_min(LANES, m - row);
            real parts[REALS] = {0};
            for (int lane = 0; lane < count; lane++) {
                parts[lane * PARTS] = (real)totals[row + lane].re;
                if (PARTS == 2) parts[lane * PARTS + PARTS - 1] = (real)totals[row + lane].im;
            }
            uint32_t each_its_own_run = (2u << count) - 1;
            update_block(slice->data[STC_C], rows + row, each_its_own_run, load((char *)parts), slice->alpha,
                         slice->beta);
        }
    }
}
