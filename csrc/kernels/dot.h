/* The dot route: vectors run along k, and each entry of C is a sum across the lanes. */
enum {
    DOTS = 4,       /* entries of C at once */
    MOST_DOTS = NR, /* the same if they share y and the step takes `more_dots`: as registers allow */
    DOT_AHEAD = 512,
};

/* SHARED is adjacent too, and the same for all entries of C. GATHERED is every second, and the same for
 * several. */
typedef enum { ADJACENT, SHARED, EVERY_SECOND, STRIDED, SCATTERED, GATHERED, CONSTANT } spacing;

/* One stretch of k in one operand. */
typedef struct {
    spacing how;
    const char *data;
    const int64_t *rows;
    const stc_line *k; /* if scattered */
    bool is_one;
    int64_t stride;     /* if strided */
    int64_t ahead;      /* of a lone dot, if adjacent */
    int64_t each_ahead; /* of each among several */
    bool is_far;        /* if every second: see prefetch_stream */
} dot_source;

/* A complex dot keeps its four real sums apart until the end, which spares each term two shuffles. */
typedef struct {
    vec alike, crossed; /* products of the same parts, and of different ones */
} dot_sum;

INLINE void add_to_dot(dot_sum *sum, vec x, vec y, bool y_is_one) {
    if (PARTS == 2) IN_REGISTER(x);
    sum->alike += PARTS == 2 && y_is_one ? x : x * y;
    if (PARTS == 2 && !y_is_one) sum->crossed += x * SHUFFLE(y, y, PARTNER, 1);
}

#define IN_TURN(i, part) (i / 2 * 2 + part + i % 2 * REALS)
INLINE vec elements_of(dot_sum sum, bool y_is_one) {
    if (PARTS == 1 || y_is_one) return sum.alike;
    return SHUFFLE(sum.alike, sum.crossed, IN_TURN, 0) +
           SHUFFLE(sum.alike, sum.crossed, IN_TURN, 1) * alternate(-1, 1);
}

INLINE void add_to_total(stc_scalar *total, dot_sum sum, bool y_is_one) {
    const vec x = add_across(elements_of(sum, y_is_one));
    total->re += x[0];
    if (PARTS == 2) total->im += x[1];
}

INLINE vec load_along_k(spacing how, const char *row, const dot_source *from, int64_t p, int count) {
    int step = how == EVERY_SECOND ? 2 : 1;
    if (how <= EVERY_SECOND) return load_spaced(row + p * step * ELEMENT_BYTES, step, count);
    vec x = how == CONSTANT  ? splat_element(row)
            : how == STRIDED ? load_strided(row + p * from->stride, from->stride, count)
                             : load_block(row, from->k->offsets + p, from->k->runs[p / LANES]);
    return count == LANES ? x : keep_first(x, count);
}

INLINE void fetch_along_k(int dots, spacing how, const char *row, const dot_source *from, int64_t p) {
    const int64_t each_ahead = VECTOR_BYTES == 64 ? from->each_ahead : DOT_AHEAD;
    if (how == SCATTERED) prefetch_near(row, from->k->offsets[p] + 2 * DOT_AHEAD);
    if (how == STRIDED) prefetch_near(row, p * from->stride + 2 * DOT_AHEAD);
    if (how == ADJACENT) prefetch_near(row, p * ELEMENT_BYTES + (dots == 1 ? from->ahead : each_ahead));
    UNROLL for (int line = 0; line < 2; line++)
        if (how == EVERY_SECOND)
            prefetch_stream(from->is_far, row, 2 * p * ELEMENT_BYTES + each_ahead + 64 * line);
}

INLINE void add_dots(int dots, spacing x_how, spacing y_how, const dot_source *x, const dot_source *y,
                     int64_t i, int64_t leap, int64_t k, stc_scalar *totals) {
    const bool y_is_one = y_how == CONSTANT && y->is_one; /* so that the other loops need not ask */
    dot_sum sum[MOST_DOTS];
    const char *x_row[MOST_DOTS], *y_row[MOST_DOTS];
    UNROLL for (int d = 0; d < MOST_DOTS; d++)
        sum[d] = (dot_sum){0};
    UNROLL for (int d = 0; d < dots; d++) {
        x_row[d] = x->data + x->rows[i + d * leap];
        y_row[d] = y->data + y->rows[y_how == SHARED ? 0 : i + d * leap];
    }
#define ADD_TERM(into, d, p, count)                                                                          \
    add_to_dot(&into, load_along_k(x_how, x_row[d], x, p, count),                                            \
               load_along_k(y_how, y_row[d], y, p, count), y_is_one)
#define FETCH(d, p) (fetch_along_k(dots, x_how, x_row[d], x, p), fetch_along_k(dots, y_how, y_row[d], y, p))
    int64_t p = 0;
    if (dots == 1) { /* a lone sum still needs several chains to keep the adders busy */
        for (; p + DOTS * LANES <= k; p += DOTS * LANES) UNROLL
            for (int d = 0; d < DOTS; d++) {
                if (d % LINE_VECTORS == 0) FETCH(0, p + d * LANES);
                ADD_TERM(sum[d], 0, p + d * LANES, LANES);
            }
        sum[0].alike = (sum[0].alike + sum[1].alike) + (sum[2].alike + sum[3].alike);
        sum[0].crossed = (sum[0].crossed + sum[1].crossed) + (sum[2].crossed + sum[3].crossed);
    }
    for (; dots > 1 && p + LINE_VECTORS * LANES <= k; p += LINE_VECTORS * LANES) UNROLL
        for (int v = 0; v < LINE_VECTORS; v++) UNROLL
            for (int d = 0; d < dots; d++) {
                if (!v) FETCH(d, p);
                ADD_TERM(sum[d], d, p + v * LANES, LANES);
            }
    for (; p + LANES <= k; p += LANES) UNROLL
        for (int d = 0; d < dots; d++) FETCH(d, p), ADD_TERM(sum[d], d, p, LANES);
    UNROLL for (int d = 0; d < dots; d++)
        FETCH(d, p);
    if (p < k) {
        UNROLL for (int d = 0; d < dots; d++)
            ADD_TERM(sum[d], d, p, (int)(k - p));
    }
#undef ADD_TERM
#undef FETCH
    UNROLL for (int d = 0; d < dots; d++)
        add_to_total(&totals[i + d * leap], sum[d], y_is_one);
}

/* Rows far apart are each a stream in the order of memory. */
INLINE void add_all_dots(int dots, spacing x_how, spacing y_how, const dot_source *x, const dot_source *y,
                         int64_t m, int64_t k, stc_scalar *totals) {
    const int64_t leap = x_how != SCATTERED ? m / dots : 0;
    for (int64_t i = 0; i < leap; i++) add_dots(dots, x_how, y_how, x, y, i, leap, k, totals);
    for (int64_t i = dots * leap; i < m; i++) add_dots(1, x_how, y_how, x, y, i, 0, k, totals);
}

/* Copies a row to the front of a buffer, and zeros to the rest of its last vector. */
static __attribute__((noinline)) void gather_stretch(const dot_source *y, const char *row, int64_t k,
                                                     vec *to) {
    for (int64_t p = 0; p < k; p += LANES) {
        const int count = (int)stc_min(LANES, k - p);
        *to++ = y->how == GATHERED ? load_along_k(EVERY_SECOND, row, y, p, count)
                                   : load_along_k(SCATTERED, row, y, p, count);
    }
}

/* A y with gaps that several entries of C share is gathered once for them all. */
INLINE void add_dots_sharing_y(spacing x_how, const dot_source *x, const dot_source *y, int64_t m, int64_t k,
                               stc_scalar *totals, vec *gathered) {
    for (int64_t i = 0, count; i < m; i += count) {
        for (count = 1; i + count < m && y->rows[i + count] == y->rows[i];) count++;
        if (count == 1 && y->how == SCATTERED) {
            add_dots(1, x_how, SCATTERED, x, y, i, 0, k, totals);
            continue;
        }
        gather_stretch(y, y->data + y->rows[i], k, gathered);
        dot_source some_x = *x, one_y = {SHARED, (char *)gathered, &(int64_t){0}};
        some_x.rows += i;
        add_all_dots(DOTS, x_how, SHARED, &some_x, &one_y, count, k, totals + i);
    }
}

static spacing spacing_of(const stc_bundle *k, int operand, int64_t start, int64_t count) {
    if (stc_has_stride(k, operand, start, count, ELEMENT_BYTES)) return ADJACENT;
    if (stc_has_stride(k, operand, start, count, 0)) return CONSTANT;
    return stc_has_stride(k, operand, start, count, 2 * ELEMENT_BYTES) ? EVERY_SECOND : SCATTERED;
}

/* x's spacing comes no later than y's. */
static void add_as_spaced(const stc_step *step, stc_scratch *scratch, const dot_source *x,
                          const dot_source *y, int64_t m, int64_t k, stc_scalar *totals) {
    const bool has_gaps = y->how == SCATTERED || y->how == GATHERED;
    if (x->how == SCATTERED && y->how == CONSTANT)
        add_all_dots(DOTS, SCATTERED, CONSTANT, x, y, m, k, totals);
    else if (x->how == SCATTERED)
        add_all_dots(DOTS, SCATTERED, SCATTERED, x, y, m, k, totals);
    else if (x->how == EVERY_SECOND && y->how == CONSTANT)
        add_all_dots(DOTS, EVERY_SECOND, CONSTANT, x, y, m, k, totals);
    else if (x->how == EVERY_SECOND && has_gaps)
        add_dots_sharing_y(EVERY_SECOND, x, y, m, k, totals, (vec *)scratch->packed[STC_B]);
    else if (x->how == EVERY_SECOND)
        add_all_dots(DOTS, EVERY_SECOND, EVERY_SECOND, x, y, m, k, totals);
    else if (y->how == EVERY_SECOND)
        add_all_dots(DOTS, ADJACENT, EVERY_SECOND, x, y, m, k, totals);
    else if (y->how == STRIDED)
        for (int64_t i = 0; i < m; i++) add_dots(1, ADJACENT, STRIDED, x, y, i, 0, k, totals);
    else if (has_gaps)
        add_dots_sharing_y(ADJACENT, x, y, m, k, totals, (vec *)scratch->packed[STC_B]);
    else if (y->how == CONSTANT)
        add_all_dots(DOTS, ADJACENT, CONSTANT, x, y, m, k, totals);
    else if (y->how == SHARED && MOST_DOTS > DOTS && step->more_dots && m >= DOTS * MOST_DOTS)
        add_all_dots(MOST_DOTS, ADJACENT, SHARED, x, y, m, k, totals);
    else if (y->how == SHARED)
        add_all_dots(DOTS, ADJACENT, SHARED, x, y, m, k, totals);
    else if (step->row_by_row)
        for (int64_t i = 0; i < m; i++) add_dots(1, ADJACENT, ADJACENT, x, y, i, 0, k, totals);
    else
        add_all_dots(DOTS, ADJACENT, ADJACENT, x, y, m, k, totals);
}

/* A lone dot in place goes as several, which are as many more streams from memory. */
static void add_in_pieces(const stc_step *step, stc_scratch *scratch, dot_source x, dot_source y, int64_t k,
                          stc_scalar *total) {
    int64_t rows[2][DOTS];
    for (int64_t d = 0, at = 0; d < DOTS; d++, at += k / DOTS * ELEMENT_BYTES)
        rows[0][d] = *x.rows + at, rows[1][d] = *y.rows + (y.how == CONSTANT ? 0 : at);
    x.rows = rows[0], y.rows = rows[1];
    stc_scalar pieces[DOTS] = {0};
    add_as_spaced(step, scratch, &x, &y, DOTS, k / DOTS, pieces);
    for (int d = 0; d < DOTS; d++) total->re += pieces[d].re, total->im += pieces[d].im;
}

static void add_stretch(const stc_slice *slice, stc_scratch *scratch, int64_t k0, int64_t k) {
    const stc_bundle *bundle = &slice->step->k;
    const int64_t m = slice->m;
    dot_source source[2];
    for (int x = STC_A; x <= STC_B; x++) {
        const bool is_one = x == STC_B && slice->step->plain_sum;
        const spacing how = is_one ? CONSTANT : spacing_of(bundle, x, k0, k);
        if (x == STC_B && how == CONSTANT && source[STC_A].how == CONSTANT) source[STC_A].how = SCATTERED;
        const int64_t *rows = scratch->view[x].term->row.offsets;
        source[x] = (dot_source){how, slice->data[x], rows, &scratch->k[x], is_one};
    }
    for (int x = STC_A; x <= STC_B; x++) {
        bool gathered_once =
            source[!x].how <= EVERY_SECOND && m > 1 && source[x].rows[0] == source[x].rows[1];
        if (source[x].how == EVERY_SECOND && gathered_once) source[x].how = GATHERED;
        source[x].stride = bundle->axes->stride[x], source[x].ahead = slice->step->ahead[x];
        source[x].each_ahead = DOT_AHEAD * (slice->step->fetches[x] ? STC_FAR_FACTOR : 1);
        source[x].is_far = slice->step->fetches_far;
        if (source[x].how == SCATTERED && source[!x].how == ADJACENT && !gathered_once &&
            stc_has_stride(bundle, x, k0, k, source[x].stride))
            source[x].how = STRIDED;
        bool scattered = source[x].how == SCATTERED;
        source[x].data +=
            scattered ? stc_line_slide(&scratch->k[x], bundle, k0, k) : stc_offset(bundle, x, k0);
    }
    for (int x = STC_A; x <= STC_B && m > 1 && source[STC_A].how + source[STC_B].how == ADJACENT; x++)
        if (stc_has_stride(&slice->step->m, x, slice->m0, m, 0)) source[x].how = SHARED;
    bool swap = source[STC_A].how > source[STC_B].how;
    const dot_source *x = &source[swap], *y = &source[!swap];
    stc_scalar *totals = (stc_scalar *)scratch->stored;
    const bool is_lone = m == 1 && x->how == ADJACENT && (y->how == ADJACENT || y->how == CONSTANT);
    if (slice->step->more_dots && is_lone && k % DOTS == 0 && k * ELEMENT_BYTES >= DOTS * STC_LONG_RUN_BYTES)
        add_in_pieces(slice->step, scratch, *x, *y, k, totals);
    else
        add_as_spaced(slice->step, scratch, x, y, m, k, totals);
}

static void write_dots(const stc_slice *slice, const stc_scalar *totals, char *c, const int64_t *rows,
                       int64_t m) {
    if (is_as_computed(slice)) {
        for (int64_t row = 0; row < m; row++) {
            real *to = (real *)(c + rows[row]);
            to[0] = (real)totals[row].re;
            if (PARTS == 2) to[1] = (real)totals[row].im;
        }
        return;
    }
    for (int64_t row = 0; row < m; row += LANES) {
        int count = (int)stc_min(LANES, m - row);
        real parts[REALS] = {0};
        for (int lane = 0; lane < count; lane++) {
            parts[lane * PARTS] = (real)totals[row + lane].re;
            if (PARTS == 2) parts[lane * PARTS + PARTS - 1] = (real)totals[row + lane].im;
        }
        uint32_t each_its_own_run = (2u << count) - 1;
        update_block(c, rows + row, each_its_own_run, load((char *)parts), slice->alpha, slice->beta);
    }
}

static void run_dot(const stc_slice *slice, stc_scratch *scratch, stc_watch *watch) {
    const stc_step *step = slice->step;
    stc_scalar *totals = (stc_scalar *)scratch->stored;
    int64_t run = step->k.rank > 1 && !step->k.tile[0] && step->k.axes->length >= STC_DOT_LONG_RUN
                      ? step->k.axes->length
                      : step->k.size;
    stc_slice block = *slice;
    for (int64_t i = 0; i < slice->m; i += step->mc) {
        block.m0 = slice->m0 + i, block.m = stc_min(step->mc, slice->m - i);
        for (int x = STC_A; x <= STC_C; x++)
            block.data[x] =
                slice->data[x] + stc_line_slide(&scratch->view[x].term->row, &step->m, block.m0, block.m);
        memset(totals, 0, (size_t)block.m * sizeof *totals);
        for (int64_t p = slice->k0, end = p + slice->k, k; p < end; p += k) {
            if (stc_stopped(watch)) return;
            k = stc_min(stc_min(step->kc, end - p), run - p % run);
            add_stretch(&block, scratch, p, k);
        }
        write_dots(slice, totals, block.data[STC_C], scratch->view[STC_C].term->row.offsets, block.m);
    }
}
