/* The lanes route's job, and the inner loops that keep a few vectors in registers all along a block of k. */
enum { LANE_VECTORS = STC_LANE_VECTORS };

/* One block of m, n and k. */
typedef struct lane_job {
    lane_source x, y;          /* y's step is no longer than x's, which is not 0 */
    int64_t m, n, depth, leap; /* it takes every `leap`th index of k below `depth` */
    vec *sums;                 /* between blocks of k */
    bool resume;               /* start from `sums` */
    char *c;                   /* takes the result; if NULL, `sums` does */
    bool plain;                /* C takes the product as it is, in lanes that are neighbours */
    bool by_rows;              /* all blocks of k take the loops of lane_rows.h */
    const int64_t *c_n;
    const stc_line *c_lanes;
    stc_scalar alpha, beta;
    int64_t c_ahead;
    bool as_is, y_is_one, is_near, is_far, fetches, fetches_c;
    bool streams;                    /* whole lines of C go from the registers past the caches */
    const struct lane_job *original; /* of a copy, whose own address must not escape */
} lane_job;

INLINE vec load_lanes(int step, const char *start, int64_t at, int count) {
    return step ? load_spaced(start + at * step, step, count) : splat_element(start);
}

INLINE void fetch_source(bool is_far, const lane_source *source, const char *start, int64_t at, int lines) {
    UNROLL for (int line = 0; line < 2 * lines; line++)
        if (line < lines * source->step)
            prefetch_stream(is_far, start, at * source->step + 64 * line + source->ahead);
}

/* What lies ahead of some cache lines' worth of lanes, with one branch for them all. */
INLINE void fetch_lanes(const lane_job *job, const char *x, const char *y, int64_t at, int lines) {
    if (VECTOR_BYTES == 64 && __builtin_expect(job->is_far, false))
        fetch_source(true, &job->x, x, at, lines), fetch_source(true, &job->y, y, at, lines);
    else
        fetch_source(false, &job->x, x, at, lines), fetch_source(false, &job->y, y, at, lines);
}

/* The last vector has `count` lanes, and starts `back` bytes early. */
INLINE void add_lanes(int vectors, int count, int back, const lane_job *job, int64_t j, int64_t block,
                      int64_t p, product_sum *sum) {
    const char *x = job->x.data + job->x.n[j] + job->x.k[p] + block * VECTOR_BYTES * job->x.step;
    const char *y = job->y.data + job->y.n[j] + job->y.k[p] + block * VECTOR_BYTES * job->y.step;
    if (!job->is_near) fetch_lanes(job, x, y, 0, (vectors * VECTOR_BYTES + 63) / 64);
    UNROLL for (int v = 0; v < vectors; v++) {
        int at = v * VECTOR_BYTES, lanes = v < vectors - 1 ? LANES : count;
        if (v == vectors - 1) at -= back;
        add_product(&sum[v], load_lanes(job->x.step, x, at, lanes), load_lanes(job->y.step, y, at, lanes),
                    job->y_is_one);
    }
}

/* Apart from its callers, as they are many and this is long. */
static __attribute__((noinline)) void update_lanes(const lane_job *job, const vec *sum, int vectors,
                                                   int64_t j, int64_t block) {
    const stc_line *lanes = job->c_lanes;
    char *c = job->c + job->c_n[j];
    const int64_t *offsets = lanes->offsets + block * LANES;
    for (int v = 0; v < vectors; v++, offsets += LANES)
        if (job->as_is)
            store_blocks(1, sum + v, 0, c, &(int64_t){0}, offsets, lanes->runs[block + v]);
        else
            update_block(c, offsets, lanes->runs[block + v], sum[v], job->alpha, job->beta);
}

/* `direct`: the block holds all of k, and is plain. */
INLINE void multiply_lanes(int vectors, int count, int back, bool direct, const lane_job *job, int64_t j,
                           int64_t block, vec *sums) {
    const bool resumes = !direct && job->resume;
    product_sum sum[LANE_VECTORS];
    UNROLL for (int v = 0; v < vectors; v++)
        sum[v] = resume_sum(resumes, sums + block + v);
    int64_t p = 0;
    do add_lanes(vectors, count, back, job, j, block, p, sum);
    while ((p += job->leap) < job->depth);
    vec finished[LANE_VECTORS], *to = direct || job->c ? finished : sums + block;
    UNROLL for (int v = 0; v < vectors; v++) {
        const int64_t at = block + v;
        const vec total = resumed_total(total_of(sum[v]), resumes, sums + at);
        if (direct) {
            char *c = job->c + job->c_n[j] + at * VECTOR_BYTES - (v == vectors - 1 ? back : 0);
            if (!job->is_near) prefetch_far(c, job->c_ahead);
            v < vectors - 1 || count == LANES ? store(c, total) : store_first(c, total, count);
        } else {
            to[v] = total;
        }
    }
    if (!direct && job->c) update_lanes(job->original, finished, vectors, j, block);
}

/* See stc_is_narrow. */
INLINE void multiply_narrow(int vectors, int count, int y_step, bool is_near, bool is_far, lane_job job) {
    job.x.step = 1, job.y.step = y_step, job.is_near = is_near, job.is_far = is_far;
    const int chains = LANE_VECTORS / vectors;
    for (int64_t j = 0; j < job.n; j++) {
        product_sum sum[LANE_VECTORS] = {0};
        int64_t p = 0;
        for (; p + LANE_VECTORS <= job.depth; p += LANE_VECTORS) UNROLL
            for (int c = 0; c < LANE_VECTORS; c++)
                add_lanes(vectors, count, 0, &job, j, 0, p + c, sum + c % chains * vectors);
        for (; p < job.depth; p++) add_lanes(vectors, count, 0, &job, j, 0, p, sum);
        vec finished[LANE_VECTORS], *to = job.c ? finished : job.sums + j * vectors;
        UNROLL for (int v = 0; v < vectors; v++) {
            vec total = total_of(sum[v]);
            UNROLL for (int c = 1; c < chains; c++)
                total += total_of(sum[c * vectors + v]);
            to[v] = job.resume ? job.sums[j * vectors + v] + total : total;
        }
        if (job.c) update_lanes(job.original, finished, vectors, j, 0);
    }
}

INLINE void choose_narrow(bool is_near, bool is_far, const lane_job *job) {
    const int rest = (int)((uint64_t)job->m % LANES);
    UNROLL for (int vectors = 1; vectors <= 2; vectors++) UNROLL
        for (int y_step = 0; y_step <= 1; y_step++)
            if (stc_ceil_div(job->m, LANES) == vectors && job->y.step == y_step)
                rest ? multiply_narrow(vectors, rest, y_step, is_near, is_far, *job)
                     : multiply_narrow(vectors, LANES, y_step, is_near, is_far, *job);
}

static __attribute__((noinline)) void run_narrow_job(const lane_job *job) {
    if (VECTOR_BYTES == 64 && job->is_far)
        choose_narrow(false, true, job);
    else
        job->is_near ? choose_narrow(true, false, job) : choose_narrow(false, false, job);
}

/* The job is a copy, so that no store can be taken to change it, and its steps can be constants. */
INLINE void multiply_lane_block(int x_step, int y_step, bool direct, lane_job job) {
    job.x.step = x_step, job.y.step = y_step;
    int64_t whole = job.m / LANES;
    int rest = (int)((uint64_t)job.m % LANES);
    vec *sums = job.sums;
    for (int64_t j = 0; j < job.n; j++, sums += direct ? 0 : whole + (rest > 0)) {
        int64_t block = 0;
        for (; block + LANE_VECTORS <= whole; block += LANE_VECTORS)
            multiply_lanes(LANE_VECTORS, LANES, 0, direct, &job, j, block, sums);
        /* What is left shares one pass over k. */
        UNROLL for (int left = 0; left < LANE_VECTORS; left++) {
            if (whole - block != left) continue;
            if (rest && direct && (left || whole)) /* computing some lanes twice costs less than a mask */
                multiply_lanes(left + 1, LANES, (LANES - rest) * ELEMENT_BYTES, direct, &job, j, block, sums);
            else if (rest)
                multiply_lanes(left + 1, rest, 0, direct, &job, j, block, sums);
            else if (left)
                multiply_lanes(left, LANES, 0, direct, &job, j, block, sums);
        }
    }
}

INLINE void multiply_with_steps(int x_step, int y_step, const lane_job *job, bool direct) {
    direct ? multiply_lane_block(x_step, y_step, true, *job)
           : multiply_lane_block(x_step, y_step, false, *job);
}

static __attribute__((noinline)) void run_spaced_job(const lane_job *job, bool direct) {
    UNROLL for (int y_step = 0; y_step <= 2; y_step++)
        if (job->y.step == y_step) multiply_with_steps(2, y_step, job, direct);
}

static __attribute__((noinline)) void run_deep_job(const lane_job *job, bool direct) {
    if (job->x.step == 2)
        run_spaced_job(job, direct);
    else if (!direct && job->leap == 1 && stc_is_narrow(job->m, job->depth, LANES, PARTS == 2))
        run_narrow_job(job);
    else
        job->y.step ? multiply_with_steps(1, 1, job, direct) : multiply_with_steps(1, 0, job, direct);
}
