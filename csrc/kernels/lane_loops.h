/* The inner loops of the lanes route. */
enum { LANE_VECTORS = STC_LANE_VECTORS, CLAIM_AHEAD = 512, ALIGNED_FROM_BYTES = 1024 };

/* One block of m, n and k. */
typedef struct lane_job {
    lane_source x, y;          /* y's step is no longer than x's, which is not 0 */
    int64_t m, n, depth, leap; /* it takes every `leap`th index of k below `depth` */
    vec *sums;                 /* between blocks of k */
    bool resume;               /* start from `sums` */
    char *c;                   /* takes the result; if NULL, `sums` does */
    bool plain;                /* C takes the product as it is, in lanes that are neighbours */
    const int64_t *c_n;
    const stc_line *c_lanes;
    stc_scalar alpha, beta;
    int64_t c_ahead;
    bool as_is, y_is_one, fetches, fetches_c;
    const struct lane_job *original; /* of a copy, whose own address must not escape */
} lane_job;

INLINE vec load_lanes(int step, const char *start, int64_t at, int count) {
    return step ? load_spaced(start + at * step, step, count) : splat_element(start);
}

/* What lies ahead of a cache line's worth of lanes. */
INLINE void fetch_lanes(const lane_source *source, const char *start, int64_t at) {
    UNROLL for (int line = 0; line < 2; line++)
        if (line < source->step) prefetch_near(start, at * source->step + 64 * line + source->ahead);
}

/* The last vector has `count` lanes, and starts `back` bytes early. */
INLINE void add_lanes(int vectors, int count, int back, const lane_job *job, int64_t j, int64_t block,
                      int64_t p, vec *sum) {
    const char *x = job->x.data + job->x.n[j] + job->x.k[p] + block * VECTOR_BYTES * job->x.step;
    const char *y = job->y.data + job->y.n[j] + job->y.k[p] + block * VECTOR_BYTES * job->y.step;
    UNROLL for (int v = 0; v < vectors; v++) {
        int at = v * VECTOR_BYTES, lanes = v < vectors - 1 ? LANES : count;
        if (at % 64 == 0) fetch_lanes(&job->x, x, at), fetch_lanes(&job->y, y, at);
        if (v == vectors - 1) at -= back;
        sum[v] = add_product(sum[v], load_lanes(job->x.step, x, at, lanes),
                             load_lanes(job->y.step, y, at, lanes), job->y_is_one);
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
    vec sum[LANE_VECTORS];
    UNROLL for (int v = 0; v < vectors; v++)
        sum[v] = !direct && job->resume ? sums[block + v] : (vec){0};
    int64_t p = 0;
    do add_lanes(vectors, count, back, job, j, block, p, sum);
    while ((p += job->leap) < job->depth);
    vec finished[LANE_VECTORS], *to = direct || job->c ? finished : sums + block;
    UNROLL for (int v = 0; v < vectors; v++) {
        int64_t at = block + v;
        if (direct) {
            char *c = job->c + job->c_n[j] + at * VECTOR_BYTES - (v == vectors - 1 ? back : 0);
            prefetch_far(c, job->c_ahead);
            v < vectors - 1 || count == LANES ? store(c, sum[v]) : store_first(c, sum[v], count);
        } else {
            to[v] = sum[v];
        }
    }
    if (!direct && job->c) update_lanes(job->original, finished, vectors, j, block);
}

/* See stc_is_narrow. */
INLINE void multiply_narrow(int vectors, int count, int y_step, lane_job job) {
    job.x.step = 1, job.y.step = y_step;
    const int chains = LANE_VECTORS / vectors;
    for (int64_t j = 0; j < job.n; j++) {
        vec sum[LANE_VECTORS] = {0};
        int64_t p = 0;
        for (; p + LANE_VECTORS <= job.depth; p += LANE_VECTORS) UNROLL
            for (int c = 0; c < LANE_VECTORS; c++)
                add_lanes(vectors, count, 0, &job, j, 0, p + c, sum + c % chains * vectors);
        for (; p < job.depth; p++) add_lanes(vectors, count, 0, &job, j, 0, p, sum);
        vec finished[LANE_VECTORS], *to = job.c ? finished : job.sums + j * vectors;
        UNROLL for (int v = 0; v < vectors; v++) {
            UNROLL for (int c = 1; c < chains; c++)
                sum[v] += sum[c * vectors + v];
            to[v] = job.resume ? job.sums[j * vectors + v] + sum[v] : sum[v];
        }
        if (job.c) update_lanes(job.original, finished, vectors, j, 0);
    }
}

static __attribute__((noinline)) void run_narrow_job(const lane_job *job) {
    const int rest = (int)((uint64_t)job->m % LANES);
    UNROLL for (int vectors = 1; vectors <= 2; vectors++) UNROLL
        for (int y_step = 0; y_step <= 1; y_step++)
            if (stc_ceil_div(job->m, LANES) == vectors && job->y.step == y_step)
                rest ? multiply_narrow(vectors, rest, y_step, *job)
                     : multiply_narrow(vectors, LANES, y_step, *job);
}

/* A few indices of k, whose addresses and factors stay in registers all along a column. */
typedef struct {
    const char *x[STC_LANE_STREAMS], *y[STC_LANE_STREAMS];
    int64_t x_at, y_at; /* of the column */
    vec factor[STC_LANE_STREAMS], turned[STC_LANE_STREAMS];
} lane_rows;

INLINE void find_rows(int rows, const lane_job *job, lane_rows *now) {
    UNROLL for (int r = 0; r < rows; r++)
        now->x[r] = job->x.data + job->x.k[r * job->leap], now->y[r] = job->y.data + job->y.k[r * job->leap];
}

INLINE void go_to_column(int rows, const lane_job *job, lane_rows *now, int64_t j) {
    now->x_at = job->x.n[j], now->y_at = job->y.n[j];
    UNROLL for (int r = 0; r < rows; r++) {
        const char *y = now->y[r] + now->y_at;
        const real imaginary = real_at(y + ELEMENT_BYTES - REAL_BYTES);
        now->factor[r] = splat(real_at(y)), now->turned[r] = alternate(imaginary, -imaginary);
    }
}

INLINE void fetch_rows(int rows, const lane_job *job, const lane_rows *now, int64_t at) {
    if (!job->fetches) return;
    UNROLL for (int r = 0; r < rows; r++)
        fetch_lanes(&job->x, now->x[r] + now->x_at, at), fetch_lanes(&job->y, now->y[r] + now->y_at, at);
}

/* Adds their products for the vector that starts `at` bytes into the column. */
INLINE vec add_rows(int rows, const lane_job *job, const lane_rows *now, int64_t at, vec sum) {
    const bool crosses = PARTS == 2 && !job->y.step && !job->y_is_one;
    vec crossed = {0};
    UNROLL for (int r = 0; r < rows; r++) {
        vec x = load_lanes(job->x.step, now->x[r] + now->x_at, at, LANES);
        if (PARTS == 2) IN_REGISTER(x);
        if (job->y.step)
            sum = add_product(sum, x, load_lanes(job->y.step, now->y[r] + now->y_at, at, LANES), false);
        else
            sum += x * now->factor[r];
        if (crosses) crossed += x * now->turned[r];
    }
    return crosses ? sum + SHUFFLE(crossed, crossed, PARTNER, 1) : sum;
}

/* A long column's whole cache lines, on top of any earlier sums. Returns how many vectors it has done. */
INLINE int64_t sum_lines(int rows, const lane_job *job, int64_t j, int64_t whole, const vec *from, char *to) {
    const int64_t done = whole - whole % LINE_VECTORS;
    lane_rows now;
    find_rows(rows, job, &now), go_to_column(rows, job, &now, j);
    for (int64_t line = 0; line < done * VECTOR_BYTES; line += 64) {
        fetch_rows(rows, job, &now, line);
        if (CLAIMS_LINES && job->c) prefetch_to_write(to, line + CLAIM_AHEAD);
        UNROLL for (int v = 0; v < LINE_VECTORS; v++) {
            const int64_t at = line + v * VECTOR_BYTES;
            store(to + at, add_rows(rows, job, &now, at, from ? load((const char *)from + at) : (vec){0}));
        }
    }
    return done;
}

INLINE void fetch_line(int rows, const lane_job *job, const lane_rows *now, char *c, int64_t at) {
    fetch_rows(rows, job, now, at);
    if (CLAIMS_LINES) prefetch_to_write(c, at + CLAIM_AHEAD);
    if (!CLAIMS_LINES || job->fetches_c) prefetch_far(c, at + job->c_ahead);
}

/* A direct job with few indices of k. Its columns may be so short that the work between them counts, so each
 * just ends with a vector that overlaps the one before. */
INLINE void write_columns(int rows, int x_step, int y_step, lane_job job) {
    job.x.step = x_step, job.y.step = y_step;
    const int64_t last = (job.m - LANES) * ELEMENT_BYTES;
    lane_rows now;
    find_rows(rows, &job, &now);
    for (int64_t j = 0; j < job.n; j++) {
        char *c = job.c + job.c_n[j];
        int64_t at = 0;
        go_to_column(rows, &job, &now, j);
        /* A store across two lines costs more than one such load, so a long column goes on from a line. */
        if (rows == 1 && last >= ALIGNED_FROM_BYTES) {
            UNROLL for (int v = 0; v < 64; v += VECTOR_BYTES)
                store(c + v, add_rows(rows, &job, &now, v, (vec){0}));
            at = 64 - ((int64_t)((uintptr_t)c % 64) & -ELEMENT_BYTES);
        }
        for (; at + 64 - VECTOR_BYTES < last; at += 64) {
            fetch_line(rows, &job, &now, c, at);
            UNROLL for (int v = 0; v < 64; v += VECTOR_BYTES)
                store(c + at + v, add_rows(rows, &job, &now, at + v, (vec){0}));
        }
        fetch_line(rows, &job, &now, c, at);
        UNROLL for (int v = 0; v < 64 - VECTOR_BYTES; v += VECTOR_BYTES)
            if (at + v < last) store(c + at + v, add_rows(rows, &job, &now, at + v, (vec){0}));
        store(c + last, add_rows(rows, &job, &now, last, (vec){0}));
    }
}

static __attribute__((noinline)) void run_elementwise_job(const lane_job *job) {
    UNROLL for (int x_step = 1; x_step <= 2; x_step++) UNROLL
        for (int y_step = 0; y_step <= x_step; y_step++)
            if (job->x.step == x_step && job->y.step == y_step) write_columns(1, x_step, y_step, *job);
}

static __attribute__((noinline)) void run_shallow_job(const lane_job *job) {
    UNROLL for (int rows = 2; rows <= STC_LANE_STREAMS; rows++)
        if (job->depth == rows)
            job->y.step ? write_columns(rows, 1, 1, *job) : write_columns(rows, 1, 0, *job);
}

/* The job is a copy, so that no store can be taken to change it, and its steps can be constants. */
INLINE void multiply_lane_block(int x_step, int y_step, bool direct, lane_job job) {
    job.x.step = x_step, job.y.step = y_step;
    int64_t whole = job.m / LANES;
    int rest = (int)((uint64_t)job.m % LANES);
    vec *sums = job.sums;
    const int64_t rows = stc_ceil_div(job.depth, job.leap);
    for (int64_t j = 0; j < job.n; j++, sums += direct ? 0 : whole + (rest > 0)) {
        int64_t block = 0;
        if (!direct && (job.plain || !job.c) && whole >= STC_LONG_COLUMN) {
            char *to = job.c ? job.c + job.c_n[j] + *job.c_lanes->offsets : (char *)sums;
            UNROLL for (int r = 1; r <= STC_LANE_STREAMS; r++)
                if (rows == r) block = sum_lines(r, &job, j, whole, job.resume ? sums : NULL, to);
        }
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

static __attribute__((noinline)) void run_lane_job(const lane_job *job, bool direct) {
    const bool overlaps = direct && job->m >= LANES;
    if (overlaps && job->depth == 1)
        run_elementwise_job(job);
    else if (job->x.step == 2)
        run_spaced_job(job, direct);
    else if (overlaps && job->depth <= STC_LANE_STREAMS)
        run_shallow_job(job);
    else if (!direct && job->leap == 1 && stc_is_narrow(job->m, job->depth, LANES, PARTS == 2))
        run_narrow_job(job);
    else
        job->y.step ? multiply_with_steps(1, 1, job, direct) : multiply_with_steps(1, 0, job, direct);
}
