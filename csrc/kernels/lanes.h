/* The lanes route: each lane of a vector computes an entry of C of its own. It serves products with
 * little reuse: tiny batched ones, matrix times vector, outer and elementwise products, and sums. */
enum { LANE_VECTORS = 4, MAX_LANES_KC = 64 };

/* An operand as the inner loop sees it. Entry (lane, own, p) is at data + own[own] + k[p] + lane, in
 * elements. */
typedef struct {
    const char *data;
    const int64_t *own, *k;
    int64_t ahead; /* to what will be read soon */
    bool constant; /* the same in every lane */
    int64_t staged_own[STC_MAX_OWN], staged_k[MAX_LANES_KC];
} lane_source;

/* Copies an operand whose lanes are not neighbours in memory, transposing it in registers if it can. */
static void stage(lane_source *source, const stc_slice *slice, stc_scratch *scratch, int x, int64_t m0,
                  int64_t m, int64_t depth) {
    const stc_step *step = slice->step;
    stc_view *view = &scratch->view[x];
    stc_line *col = &view->term->col;
    int64_t own = step->own[x].size, width = stc_round_up(m, LANES);
    int64_t k_stride = stc_least_stride(&step->k, x), own_stride = stc_least_stride(&step->own[x], x);
    int64_t k_step = k_stride < own_stride ? 1 : own, own_step = k_stride < own_stride ? depth : 1;
    col->count = own * depth;
    for (int64_t i = 0; i < own; i++)
        for (int64_t p = 0; p < depth; p++)
            col->offsets[i * own_step + p * k_step] = source->own[i] + source->k[p];
    for (int p = 0; p < 2 * PACK_COLUMNS; p++) col->offsets[col->count + p] = col->offsets[col->count - 1];
    stc_line_set(&view->term->row, &step->m, m0, m);
    view->data = slice->data[x], view->type = TYPE, view->terms = 1, view->term->weight = (stc_scalar){1, 0};
    bool by_rows = stc_min(k_stride, own_stride) < stc_least_stride(&step->m, x);
    pack_along(view, &(stc_panels){.data = scratch->packed[x], .width = width}, by_rows);

    for (int64_t i = 0; i < own; i++) source->staged_own[i] = i * own_step * width * ELEMENT_BYTES;
    for (int64_t p = 0; p < depth; p++) source->staged_k[p] = p * k_step * width * ELEMENT_BYTES;
    source->data = scratch->packed[x], source->own = source->staged_own, source->k = source->staged_k;
    source->ahead = 0;
}

/* One stretch of k for one run of lanes. */
typedef struct {
    const lane_source *x, *y; /* only y may be constant */
    const char *x_data, *y_data;
    int64_t m, depth;
    vec *sums;   /* between stretches */
    bool resume; /* start from `sums` */
    char *c;     /* takes the result; if NULL, `sums` does */
    const stc_line *c_lanes;
    stc_scalar alpha, beta;
    bool y_is_one;
} lane_job;

/* `count` is LANES unless this is a last, partial vector. */
INLINE void multiply_lanes(int vectors, int count, bool constant, const lane_job *job, int64_t block) {
    const char *x = job->x_data + block * VECTOR_BYTES,
               *y = job->y_data + (constant ? 0 : block * VECTOR_BYTES);
    const int64_t *x_k = job->x->k, *y_k = job->y->k, x_ahead = job->x->ahead, y_ahead = job->y->ahead;
    vec sum[LANE_VECTORS];
    UNROLL for (int v = 0; v < vectors; v++) sum[v] = job->resume ? job->sums[block + v] : (vec){0};
    for (int64_t p = 0; p < job->depth; p++) UNROLL for (int v = 0; v < vectors; v++) {
            const char *from_x = x + x_k[p] + v * VECTOR_BYTES,
                       *from_y = y + y_k[p] + (constant ? 0 : v * VECTOR_BYTES);
            if (v * VECTOR_BYTES % 64 == 0) prefetch_far(from_x, x_ahead);
            if (v * VECTOR_BYTES % 64 == 0 && !constant) prefetch_far(from_y, y_ahead);
            vec factor = constant         ? splat_element(from_y)
                         : count == LANES ? load(from_y)
                                          : load_first(from_y, count);
            sum[v] = add_product(sum[v], count == LANES ? load(from_x) : load_first(from_x, count), factor,
                                 job->y_is_one);
        }
    UNROLL for (int v = 0; v < vectors; v++) {
        int64_t at = block + v;
        if (job->c)
            update_block(job->c, job->c_lanes->offsets + at * LANES, job->c_lanes->runs[at], sum[v],
                         job->alpha, job->beta);
        else
            job->sums[at] = sum[v];
    }
}

INLINE void multiply_all_lanes(bool constant, const lane_job *job) {
    int64_t block = 0, whole = job->m / LANES;
    for (; block + LANE_VECTORS <= whole; block += LANE_VECTORS)
        multiply_lanes(LANE_VECTORS, LANES, constant, job, block);
    for (; block < whole; block++) multiply_lanes(1, LANES, constant, job, block);
    if (job->m % LANES) multiply_lanes(1, (int)(job->m % LANES), constant, job, block);
}

static void multiply_own_axes(lane_job job, const lane_source source[2], const stc_scratch *scratch) {
    char *c = job.c;
    int x = source[STC_A].constant ? STC_B : STC_A, y = 1 - x;
    job.x = &source[x], job.y = &source[y];
    for (int64_t i = 0; i < scratch->own[x][0].count; i++)
        for (int64_t j = 0; j < scratch->own[y][0].count; j++, job.sums += stc_ceil_div(job.m, LANES)) {
            job.x_data = job.x->data + job.x->own[i], job.y_data = job.y->data + job.y->own[j];
            if (c) job.c = c + scratch->own[x][1].offsets[i] + scratch->own[y][1].offsets[j];
            if (job.y->constant)
                multiply_all_lanes(true, &job);
            else
                multiply_all_lanes(false, &job);
        }
}

/* All of k for the lanes m0 to m0 + m - 1. */
static void sum_lanes(const stc_slice *slice, stc_scratch *scratch, stc_watch *watch, int64_t m0, int64_t m) {
    const stc_step *step = slice->step;
    stc_line *c_lanes = &scratch->view[STC_C].term->row;
    /* Regular stretches differ only in where they start, so the first one's scatter vector serves all. */
    bool regular = stc_has_stride(&step->m, STC_C, 0, m0 + m, ELEMENT_BYTES);
    stc_line_set(c_lanes, &step->m, regular ? 0 : m0, m);
    char *c = slice->data[STC_C] + (regular ? m0 * ELEMENT_BYTES : 0);

    lane_source source[2];
    const char *in_place[2];
    for (int x = STC_B; x >= STC_A; x--) {
        source[x].constant = (x == STC_B || !source[STC_B].constant) && stc_has_stride(&step->m, x, m0, m, 0);
        bool usable = source[x].constant || stc_has_stride(&step->m, x, m0, m, ELEMENT_BYTES);
        in_place[x] = usable ? slice->data[x] + stc_offset(&step->m, x, m0) : NULL;
    }
    lane_job job = {.m = m,
                    .sums = (vec *)scratch->stored,
                    .c_lanes = c_lanes,
                    slice->alpha,
                    slice->beta,
                    step->plain_sum};
    for (int64_t k0 = 0; k0 < slice->k && !(k0 && stc_stopped(watch)); k0 += STC_LANES_K) {
        int64_t k = stc_min(STC_LANES_K, slice->k - k0);
        for (int x = STC_A; x <= STC_B; x++) stc_line_set(&scratch->k[x], &step->k, slice->k0 + k0, k);
        for (int64_t p = 0; p < k; p += step->kc) {
            job.depth = stc_min(step->kc, k - p);
            job.resume = k0 + p > 0;
            job.c = k0 + p + job.depth == slice->k ? c : NULL;
            for (int x = STC_A; x <= STC_B; x++) {
                lane_source *from = &source[x];
                from->data = in_place[x], from->own = scratch->own[x][0].offsets,
                from->k = scratch->k[x].offsets + p;
                from->ahead =
                    p + job.depth < k && m * ELEMENT_BYTES < 4096 ? from->k[job.depth] - from->k[0] : 1024;
                if (!in_place[x]) stage(from, slice, scratch, x, m0, m, job.depth);
            }
            multiply_own_axes(job, source, scratch);
        }
    }
}

static void run_lanes(const stc_slice *slice, stc_scratch *scratch, stc_watch *watch) {
    const stc_step *step = slice->step;
    for (int x = STC_A; x <= STC_B; x++)
        for (int side = 0; side < 2; side++)
            stc_line_set(&scratch->own[x][side], &step->own[x], 0, step->own[x].size);
    for (int64_t i = 0; i < slice->m && !(i && stc_stopped(watch)); i += step->mc)
        sum_lanes(slice, scratch, watch, slice->m0 + i, stc_min(step->mc, slice->m - i));
}
