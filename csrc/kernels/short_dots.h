/* The dot route under a short k: a vector's worth of rows are added across the lanes and stored together. */

/* A block of rows. A `y` that all of them share has no list. */
typedef struct {
    const char *x, *y;
    const int64_t *x_rows, *y_rows;
    int64_t m, k, x_ahead, y_ahead;
    char *c;
    const stc_line *c_rows;
    bool plain; /* C takes the product as it is, in rows that are neighbours */
    bool are_triples, row_by_row, is_far;
    bool is_spaced; /* x has a stride of two, and then y is shared */
    stc_scalar alpha, beta;
} short_job;

#define FOLD_SQUARES(x, half)                                                                                \
    UNROLL for (int i = 0; i < LANES; i++) {                                                                 \
        if (half < PARTS || half >= REALS || i * PARTS % (2 * half)) continue;                               \
        const vec upper = x[i], lower = x[i + half / PARTS];                                                 \
        x[i] = SHUFFLE(upper, lower, LOW_HALVES, half % REALS) +                                             \
               SHUFFLE(upper, lower, HIGH_HALVES, half % REALS);                                             \
    }

/* Element i of the result is the sum of all in x[i]. */
INLINE vec add_across_each(vec x[LANES]) {
    FOLD_SQUARES(x, 1);
    FOLD_SQUARES(x, 2);
    FOLD_SQUARES(x, 4);
    FOLD_SQUARES(x, 8);
    return x[0];
}

INLINE void add_short_terms(bool shares_y, bool y_is_one, bool fetches, int x_step, const short_job *job,
                            int64_t i, int64_t p, int count, dot_sum *sum) {
    const char *x = job->x + p * x_step * ELEMENT_BYTES, *y = job->y + p * ELEMENT_BYTES;
    const vec shared = shares_y ? load(y) : (vec){0};
    UNROLL for (int r = 0; r < LANES; r++) {
        const int64_t x_row = job->x_rows[i + r], y_row = shares_y ? 0 : job->y_rows[i + r];
        if (fetches) prefetch_stream(job->is_far, x, x_row + job->x_ahead);
        if (fetches && x_step * VECTOR_BYTES > 64) prefetch_stream(job->is_far, x, x_row + job->x_ahead + 64);
        if (fetches && !shares_y) prefetch_near(y, y_row + job->y_ahead);
        add_to_dot(&sum[r], load_spaced(x + x_row, x_step, count),
                   shares_y ? shared : load_spaced(y + y_row, 1, count), y_is_one);
    }
}

INLINE void write_short_dots(const short_job *job, int64_t i, vec rows[LANES]) {
    const vec dots = add_across_each(rows);
    if (job->plain && i + LANES <= job->m)
        store(job->c + job->c_rows->offsets[i], dots);
    else
        update_block(job->c, job->c_rows->offsets + i, job->c_rows->runs[i / LANES], dots, job->alpha,
                     job->beta);
}

/* Past the block's end, the offsets of rows repeat. */
INLINE void sum_short_dots(bool shares_y, bool y_is_one, bool fetches, bool is_far, int x_step,
                           short_job job) {
    job.is_far = is_far; /* as a constant, since a branch at each fetch shows */
    for (int64_t i = 0; i < job.m; i += LANES) {
        dot_sum sum[LANES];
        UNROLL for (int r = 0; r < LANES; r++)
            sum[r] = (dot_sum){0};
        int64_t p = 0;
        for (; p + LANES <= job.k; p += LANES)
            add_short_terms(shares_y, y_is_one, fetches, x_step, &job, i, p, LANES, sum);
        if (p < job.k)
            add_short_terms(shares_y, y_is_one, fetches, x_step, &job, i, p, (int)(job.k - p), sum);
        vec rows[LANES];
        UNROLL for (int r = 0; r < LANES; r++)
            rows[r] = elements_of(sum[r], y_is_one);
        write_short_dots(&job, i, rows);
    }
}

INLINE void add_row_term(bool shares_y, bool y_is_one, const short_job *job, const char *x, const char *y,
                         int count, dot_sum *sum) {
    prefetch_far(x, job->x_ahead);
    if (!shares_y) prefetch_far(y, job->y_ahead);
    add_to_dot(sum, load_spaced(x, 1, count), shares_y ? load(y) : load_spaced(y, 1, count), y_is_one);
}

/* The same, but each row is finished before the next, so that memory is read strictly in order. */
INLINE void sum_short_rows(bool shares_y, bool y_is_one, const short_job job) {
    const int64_t whole = job.k / LANES * VECTOR_BYTES;
    const int rest = (int)((uint64_t)job.k % LANES);
    for (int64_t i = 0; i < job.m; i += LANES) {
        vec rows[LANES];
        UNROLL for (int r = 0; r < LANES; r++) {
            const char *x = job.x + job.x_rows[i + r], *y = job.y + (shares_y ? 0 : job.y_rows[i + r]);
            dot_sum sum = {0};
            for (int64_t at = 0; at < whole; at += VECTOR_BYTES)
                add_row_term(shares_y, y_is_one, &job, x + at, y + at, LANES, &sum);
            if (rest) add_row_term(shares_y, y_is_one, &job, x + whole, y + whole, rest, &sum);
            rows[r] = elements_of(sum, y_is_one);
        }
        write_short_dots(&job, i, rows);
    }
}

/* Real rows of three that follow each other, as in a list of points, need no masks. The last vector overlaps
 * the one before. */
INLINE void sum_triples(bool shares_y, const short_job job) {
    real repeated[3 * REALS];
    for (int at = 0; shares_y && at < 3 * REALS; at++) repeated[at] = real_at(job.y + at % 3 * REAL_BYTES);
    const char *x = job.x + *job.x_rows, *y = shares_y ? (char *)repeated : job.y + *job.y_rows;
    char *const c = job.c + *job.c_rows->offsets;
    for (int64_t i = 0; i < job.m; i += LANES) {
        const int64_t row = stc_min(i, job.m - LANES) * REAL_BYTES;
        vec terms[3];
        UNROLL for (int v = 0; v < 3; v++) {
            const int64_t at = 3 * row + v * VECTOR_BYTES;
            if (v % LINE_VECTORS == 0) prefetch_near(x, at + job.x_ahead);
            if (v % LINE_VECTORS == 0 && !shares_y) prefetch_near(y, at + job.y_ahead);
            terms[v] = load(x + at) * load(y + (shares_y ? v * VECTOR_BYTES : at));
        }
        split_triples(terms);
        store(c + row, terms[0] + terms[1] + terms[2]);
    }
}

INLINE void take_short_dots(bool shares_y, bool y_is_one, const short_job *job) {
    if (VECTOR_BYTES == 64 && shares_y && job->is_spaced && job->is_far)
        sum_short_dots(shares_y, y_is_one, true, true, 2, *job);
    else if (shares_y && job->is_spaced)
        sum_short_dots(shares_y, y_is_one, true, false, 2, *job);
    else if (PARTS == 1 && job->are_triples)
        sum_triples(shares_y, *job);
    else if (VECTOR_BYTES >= 32 && job->row_by_row)
        sum_short_rows(shares_y, y_is_one, *job);
    else if (job->x_ahead)
        sum_short_dots(shares_y, y_is_one, true, false, 1, *job);
    else
        sum_short_dots(shares_y, y_is_one, false, false, 1, *job);
}

static void run_short_dots(const stc_slice *slice, stc_scratch *scratch, stc_watch *watch) {
    const stc_step *step = slice->step;
    const int y = step->staged[STC_A] ? STC_A : STC_B, x = !y;
    const stc_line *x_rows = &scratch->view[x].term->row, *y_rows = &scratch->view[y].term->row;
    short_job job = {.x_rows = x_rows->offsets, .y_rows = y_rows->offsets, .k = slice->k};
    job.x_ahead = step->ahead[x], job.y_ahead = step->ahead[y], job.c_rows = &scratch->view[STC_C].term->row;
    job.alpha = slice->alpha, job.beta = slice->beta, job.row_by_row = step->row_by_row;
    if (step->staged[y]) stc_line_set(&scratch->k[y], &step->k, slice->k0, slice->k);
    job.is_spaced = step->k.axes->stride[x] != ELEMENT_BYTES, job.is_far = step->fetches_far;
    const int64_t first_term = slice->k0 * step->k.axes->stride[x];
    for (int64_t i = slice->m0, end = i + slice->m, blocks = 0; i < end; i += job.m) {
        if (++blocks % STC_POLLED_BLOCKS == 0 && stc_stopped(watch)) return;
        job.m = stc_min(stc_min(step->mc, end - i), step->short_dots - i % step->short_dots);
        job.x = slice->data[x] + first_term + stc_line_slide(&scratch->view[x].term->row, &step->m, i, job.m);
        job.c = slice->data[STC_C] + stc_line_slide(&scratch->view[STC_C].term->row, &step->m, i, job.m);
        job.plain = is_as_computed(slice) && stc_has_stride(&step->m, STC_C, i, job.m, ELEMENT_BYTES);
        job.are_triples = job.k == 3 && job.plain && job.m >= LANES &&
                          stc_has_stride(&step->m, x, i, job.m, 3 * ELEMENT_BYTES) &&
                          (step->staged[y] || stc_has_stride(&step->m, y, i, job.m, 3 * ELEMENT_BYTES));
        if (!step->staged[y]) {
            job.y =
                slice->data[y] + first_term + stc_line_slide(&scratch->view[y].term->row, &step->m, i, job.m);
            take_short_dots(false, false, &job);
            continue;
        }
        job.y = scratch->packed[STC_B];
        gather_stretch(&(dot_source){SCATTERED, .k = &scratch->k[y]},
                       slice->data[y] + stc_offset(&step->m, y, i), job.k, (vec *)job.y);
        PARTS == 2 && step->plain_sum ? take_short_dots(true, true, &job)
                                      : take_short_dots(true, false, &job);
    }
}
