/* The lanes route: each lane of a vector computes an entry of C of its own. It serves products with
 * little reuse: tiny batched ones, matrix times vector, outer and elementwise products, and sums.
 * The lanes run along m, and n holds the rest of C's axes. Either operand may have any of them. */
enum { LANE_VECTORS = 4 };

/* An operand as the inner loop sees it: its lanes for (j, p) start at data + n[j] + k[p]. */
typedef struct {
    const char *data;
    const int64_t *n, *k;
    int64_t ahead;
    bool constant; /* the same in every lane */
} lane_source;

/* What it takes to copy an operand whose lanes are not neighbours in memory. */
typedef struct {
    int count; /* of distinct offsets along n, each of which is copied once; 0 until they are found */
    int64_t distinct[STC_MAX_LANES_NC];
    int16_t slot[STC_MAX_LANES_NC];
    int64_t n[STC_MAX_LANES_NC], k[STC_MAX_LANES_KC];
} staging;

static void find_distinct(staging *stage, const stc_line *n) {
    enum { BUCKETS = 256 };
    int16_t latest[BUCKETS] = {0}; /* a collision only costs a second copy */
    for (int64_t j = 0; j < n->count; j++) {
        int16_t *slot = &latest[(uint64_t)n->offsets[j] * 0x9e3779b97f4a7c15u >> 56];
        if (!stage->count || stage->distinct[*slot] != n->offsets[j]) {
            *slot = (int16_t)stage->count++;
            stage->distinct[*slot] = n->offsets[j];
        }
        stage->slot[j] = *slot;
    }
}

/* Packs the lanes side by side, which transposes in registers where it can. */
static void stage_operand(lane_source *source, staging *stage, const stc_slice *slice, stc_scratch *scratch,
                          int x, int64_t m0, int64_t m, int64_t depth) {
    const stc_step *step = slice->step;
    stc_view *view = &scratch->view[x];
    stc_line *col = &view->term->col;
    if (!stage->count) find_distinct(stage, &scratch->n[x]);
    int64_t k_stride = stc_least_stride(&step->k, x), n_stride = stc_least_stride(&step->n, x);
    int64_t k_step = k_stride < n_stride ? 1 : stage->count, n_step = k_stride < n_stride ? depth : 1;
    col->count = stage->count * depth;
    for (int64_t j = 0; j < stage->count; j++)
        for (int64_t p = 0; p < depth; p++)
            col->offsets[j * n_step + p * k_step] = stage->distinct[j] + source->k[p];
    for (int p = 0; p < 2 * PACK_COLUMNS; p++) col->offsets[col->count + p] = col->offsets[col->count - 1];
    view->data = slice->data[x] + stc_line_slide(&view->term->row, &step->m, m0, m);
    view->type = TYPE, view->terms = 1, view->term->weight = (stc_scalar){1, 0};
    int64_t width = stc_round_up(m, LANES);
    bool by_rows = stc_min(k_stride, n_stride) < stc_least_stride(&step->m, x);
    pack_along(view, &(stc_panels){.data = scratch->packed[x], .width = width}, by_rows);

    for (int64_t j = 0; j < scratch->n[x].count; j++)
        stage->n[j] = stage->slot[j] * n_step * width * ELEMENT_BYTES;
    for (int64_t p = 0; p < depth; p++) stage->k[p] = p * k_step * width * ELEMENT_BYTES;
    *source = (lane_source){scratch->packed[x], stage->n, stage->k};
}

/* One block of m, n and k. */
typedef struct {
    lane_source x, y;          /* only y may be constant */
    int64_t m, n, depth, leap; /* it takes every `leap`th index of k below `depth` */
    vec *sums;                 /* between blocks of k */
    bool resume;               /* start from `sums` */
    char *c;                   /* takes the result; if NULL, `sums` does */
    const int64_t *c_n;
    const stc_line *c_lanes;
    stc_scalar alpha, beta;
    bool y_is_one;
} lane_job;

/* The last vector has `count` lanes. */
INLINE void add_lanes(int vectors, int count, bool constant, const lane_job *job, int64_t j, int64_t block,
                      int64_t p, vec *sum) {
    const char *x = job->x.data + job->x.n[j] + job->x.k[p] + block * VECTOR_BYTES;
    const char *y = job->y.data + job->y.n[j] + job->y.k[p] + (constant ? 0 : block * VECTOR_BYTES);
    UNROLL for (int v = 0; v < vectors; v++) {
        int at = v * VECTOR_BYTES;
        if (at % 64 == 0) prefetch_near(x, at + job->x.ahead);
        if (at % 64 == 0 && !constant) prefetch_near(y, at + job->y.ahead);
        bool whole = v < vectors - 1 || count == LANES;
        vec factor = constant ? splat_element(y) : whole ? load(y + at) : load_first(y + at, count);
        sum[v] = add_product(sum[v], whole ? load(x + at) : load_first(x + at, count), factor, job->y_is_one);
    }
}

/* `direct`: the block holds all of k, and C takes the plain product in lanes that are neighbours. */
INLINE void multiply_lanes(int vectors, int count, bool constant, bool direct, const lane_job *job, int64_t j,
                           int64_t block, vec *sums) {
    vec sum[LANE_VECTORS];
    UNROLL for (int v = 0; v < vectors; v++)
        sum[v] = !direct && job->resume ? sums[block + v] : (vec){0};
    int64_t p = 0;
    do add_lanes(vectors, count, constant, job, j, block, p, sum);
    while ((p += job->leap) < job->depth);
    UNROLL for (int v = 0; v < vectors; v++) {
        int64_t at = block + v;
        if (direct) {
            char *c = job->c + job->c_n[j] + at * VECTOR_BYTES;
            prefetch_far(c, 1024);
            v < vectors - 1 || count == LANES ? store(c, sum[v]) : store_first(c, sum[v], count);
        } else if (job->c) {
            const stc_line *lanes = job->c_lanes;
            update_block(job->c + job->c_n[j], lanes->offsets + at * LANES, lanes->runs[at], sum[v],
                         job->alpha, job->beta);
        } else {
            sums[at] = sum[v];
        }
    }
}

/* With nothing to sum, a column is one plain loop. Returns how many vectors it has done. */
INLINE int64_t multiply_once(bool constant, const lane_job *job, int64_t j, int64_t whole) {
    const char *x = job->x.data + job->x.n[j] + *job->x.k, *y = job->y.data + job->y.n[j] + *job->y.k;
    char *c = job->c + job->c_n[j];
    const vec factor = splat_element(y);
    for (int64_t at = 0; at < whole * VECTOR_BYTES; at += VECTOR_BYTES)
        store(c + at, add_product((vec){0}, load(x + at), constant ? factor : load(y + at), job->y_is_one));
    return whole;
}

/* The job is a copy, so that no store can be taken to change it. */
INLINE void multiply_lane_block(bool constant, bool direct, const lane_job job) {
    int64_t whole = job.m / LANES;
    int rest = (int)((uint64_t)job.m % LANES);
    vec *sums = job.sums;
    for (int64_t j = 0; j < job.n; j++, sums += direct ? 0 : whole + (rest > 0)) {
        int64_t block = 0;
        if (direct && job.depth == 1) block = multiply_once(constant, &job, j, whole);
        for (; block + LANE_VECTORS <= whole; block += LANE_VECTORS)
            multiply_lanes(LANE_VECTORS, LANES, constant, direct, &job, j, block, sums);
        /* What is left shares one pass over k. */
        UNROLL for (int left = 0; left < LANE_VECTORS; left++) {
            if (whole - block != left) continue;
            if (rest)
                multiply_lanes(left + 1, rest, constant, direct, &job, j, block, sums);
            else if (left)
                multiply_lanes(left, LANES, constant, direct, &job, j, block, sums);
        }
    }
}

static __attribute__((noinline)) void run_lane_job(const lane_job *job, bool direct) {
    if (job->y.constant)
        direct ? multiply_lane_block(true, true, *job) : multiply_lane_block(true, false, *job);
    else
        direct ? multiply_lane_block(false, true, *job) : multiply_lane_block(false, false, *job);
}

/* All of k for the lanes m0 to m0 + m - 1 and the block of n that the scratch holds. */
static void sum_lanes(const stc_slice *slice, stc_scratch *scratch, staging stage[2], stc_watch *watch,
                      int64_t m0, int64_t m) {
    const stc_step *step = slice->step;
    stc_line *c_lanes = &scratch->view[STC_C].term->row;
    bool direct = slice->k <= step->kc && slice->alpha.re == 1 && slice->alpha.im == 0 &&
                  is_zero(slice->beta) && stc_has_stride(&step->m, STC_C, m0, m, ELEMENT_BYTES);
    char *c = slice->data[STC_C];
    c += direct ? stc_offset(&step->m, STC_C, m0) : stc_line_slide(c_lanes, &step->m, m0, m);

    lane_source in_place[2] = {{0}};
    for (int x = STC_B; x >= STC_A; x--) {
        bool constant = !in_place[STC_B].constant && stc_has_stride(&step->m, x, m0, m, 0);
        in_place[x] =
            (lane_source){.n = scratch->n[x].offsets, .ahead = step->ahead[x], .constant = constant};
        if (constant || stc_has_stride(&step->m, x, m0, m, ELEMENT_BYTES))
            in_place[x].data = slice->data[x] + stc_offset(&step->m, x, m0);
    }
    lane_job job = {.m = m, .n = scratch->n[STC_C].count, .sums = (vec *)scratch->stored};
    job.c_n = scratch->n[STC_C].offsets, job.c_lanes = c_lanes;
    job.alpha = slice->alpha, job.beta = slice->beta, job.y_is_one = step->plain_sum;
    for (int64_t k0 = 0; k0 < slice->k && !(k0 && stc_stopped(watch)); k0 += STC_LANES_K) {
        int64_t k = stc_min(STC_LANES_K, slice->k - k0);
        for (int x = STC_A; x <= STC_B; x++) stc_line_set(&scratch->k[x], &step->k, slice->k0 + k0, k);
        int64_t blocks = stc_ceil_div(k, step->kc);
        job.leap = step->far_apart ? blocks : 1;
        for (int64_t block = 0; block < blocks; block++) {
            int64_t p = step->far_apart ? block : block * step->kc;
            job.depth = step->far_apart ? k - p : stc_min(step->kc, k - p);
            job.resume = k0 + p > 0;
            job.c = block == blocks - 1 && k0 + k == slice->k ? c : NULL;
            for (int x = STC_A; x <= STC_B; x++) {
                lane_source *source = (x == STC_A) == in_place[STC_A].constant ? &job.y : &job.x;
                *source = in_place[x], source->k = scratch->k[x].offsets + p;
                if (!source->data) stage_operand(source, &stage[x], slice, scratch, x, m0, m, job.depth);
            }
            run_lane_job(&job, direct);
        }
    }
}

static void run_lanes(const stc_slice *slice, stc_scratch *scratch, stc_watch *watch) {
    const stc_step *step = slice->step;
    staging stage[2];
    for (int64_t j = 0; j < slice->n; j += step->nc) {
        for (int x = STC_A; x <= STC_C; x++)
            stc_line_set(&scratch->n[x], &step->n, slice->n0 + j, stc_min(step->nc, slice->n - j));
        stage[STC_A].count = stage[STC_B].count = 0;
        for (int64_t i = 0; i < slice->m; i += step->mc) {
            if (stc_stopped(watch)) return;
            sum_lanes(slice, scratch, stage, watch, slice->m0 + i, stc_min(step->mc, slice->m - i));
        }
    }
}
