/* The lanes route's inner loops for a few indices of k, whose addresses and factors stay in registers all
 * along a column. Columns may be so short that the work between them counts, so each just ends with a vector
 * that overlaps the one before. */
enum { CLAIM_AHEAD = 512, ALIGNED_FROM_BYTES = 1024 };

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

/* Adds their products for the vector that starts `at` bytes into the column. */
INLINE vec add_rows(int rows, const lane_job *job, const lane_rows *now, int64_t at, bool resumes,
                    const vec *earlier) {
    product_sum sum = resume_sum(resumes, earlier);
    const bool crosses = PARTS == 2 && !job->y.step && !job->y_is_one;
    vec crossed = {0}; /* the sum by the imaginary parts, with the signs that it takes in the total */
    UNROLL for (int r = 0; r < rows; r++) {
        vec x = load_lanes(job->x.step, now->x[r] + now->x_at, at, LANES);
        if (PARTS == 2) IN_REGISTER(x);
        if (job->y.step)
            add_product(&sum, x, load_lanes(job->y.step, now->y[r] + now->y_at, at, LANES), false);
        else
            sum.by_real += x * now->factor[r];
        if (crosses) crossed += x * now->turned[r];
    }
    if (crosses) sum.by_real += SHUFFLE(crossed, crossed, PARTNER, 1);
    return resumed_total(job->y.step ? total_of(sum) : sum.by_real, resumes, earlier);
}

INLINE void fetch_operands(int rows, const lane_job *job, const lane_rows *now, int64_t at) {
    if (!job->fetches) return;
    UNROLL for (int r = 0; r < rows; r++)
        fetch_lanes(job, now->x[r] + now->x_at, now->y[r] + now->y_at, at, 1);
}

INLINE void fetch_line(int rows, bool direct, const lane_job *job, const lane_rows *now, char *to,
                       int64_t at) {
    fetch_operands(rows, job, now, at);
    if (CLAIMS_LINES && (direct || job->c)) prefetch_to_write(to, at + CLAIM_AHEAD);
    if (direct && (!CLAIMS_LINES || job->fetches_c)) prefetch_far(to, at + job->c_ahead);
}

/* Unless it is `direct`, the job adds to its `sums`, where the last vector has a place of its own. */
INLINE void sum_columns_as(int rows, int x_step, int y_step, bool direct, lane_job job) {
    job.x.step = x_step, job.y.step = y_step;
    const int64_t last = (job.m - LANES) * ELEMENT_BYTES, place = stc_round_up(last, VECTOR_BYTES);
    char *sums = (char *)job.sums;
    lane_rows now;
    find_rows(rows, &job, &now);
#define SUM_AT(at, earlier) add_rows(rows, &job, &now, at, !direct, (const vec *)(sums + (earlier)))
    for (int64_t j = 0; j < job.n; j++, sums += direct ? 0 : place + VECTOR_BYTES) {
        char *to = direct || job.c ? job.c + job.c_n[j] : sums;
        int64_t at = 0;
        go_to_column(rows, &job, &now, j);
        /* A store across two lines costs more than one such load, so a long column goes on from a line. */
        if (direct && rows == 1 && last >= ALIGNED_FROM_BYTES) {
            UNROLL for (int v = 0; v < 64; v += VECTOR_BYTES)
                store(to + v, SUM_AT(v, v));
            at = 64 - ((int64_t)((uintptr_t)to % 64) & -ELEMENT_BYTES);
            const bool streams = HAS_STREAMS && job.streams && (uintptr_t)(to + at) % 64 == 0;
            for (; streams && at + 64 <= last; at += 64) {
                fetch_operands(rows, &job, &now, at);
                UNROLL for (int v = 0; v < 64; v += VECTOR_BYTES)
                    STREAM(to + at + v, SUM_AT(at + v, at + v));
            }
        }
        for (; at + 64 - VECTOR_BYTES < last; at += 64) {
            fetch_line(rows, direct, &job, &now, to, at);
            UNROLL for (int v = 0; v < 64; v += VECTOR_BYTES)
                store(to + at + v, SUM_AT(at + v, at + v));
        }
        fetch_line(rows, direct, &job, &now, to, at);
        UNROLL for (int v = 0; v < 64 - VECTOR_BYTES; v += VECTOR_BYTES)
            if (at + v < last) store(to + at + v, SUM_AT(at + v, at + v));
        store(to + (direct || job.c ? last : place), SUM_AT(last, place));
    }
#undef SUM_AT
}

/* Not every compiler takes the test for a plain sum out of the loops. */
INLINE void sum_columns_of_lanes(int rows, int x_step, int y_step, bool direct, lane_job job) {
    if (PARTS == 2 && !y_step && job.y_is_one)
        job.y_is_one = true, sum_columns_as(rows, x_step, y_step, direct, job);
    else
        job.y_is_one = false, sum_columns_as(rows, x_step, y_step, direct, job);
}

/* Each pair of steps has a loop of its own. */
INLINE void sum_with_steps(int rows, bool direct, const lane_job *job) {
    if (job->x.step == 1)
        job->y.step ? sum_columns_of_lanes(rows, 1, 1, direct, *job)
                    : sum_columns_of_lanes(rows, 1, 0, direct, *job);
    else if (job->y.step < 2)
        job->y.step ? sum_columns_of_lanes(rows, 2, 1, direct, *job)
                    : sum_columns_of_lanes(rows, 2, 0, direct, *job);
    else
        sum_columns_of_lanes(rows, 2, 2, direct, *job);
}

static __attribute__((noinline)) void run_elementwise_job(const lane_job *job) {
    sum_with_steps(1, true, job);
}

INLINE void sum_shallow(int rows, const lane_job *job) {
    job->y.step ? sum_columns_of_lanes(rows, 1, 1, true, *job) : sum_columns_of_lanes(rows, 1, 0, true, *job);
}

_Static_assert(STC_LANE_STREAMS == 4, "clang cannot unroll a loop over these");

static __attribute__((noinline)) void run_shallow_job(const lane_job *job) {
    job->depth == 2 ? sum_shallow(2, job) : job->depth == 3 ? sum_shallow(3, job) : sum_shallow(4, job);
}

/* From the sums to a C that is not plain. */
static void update_from_sums(const lane_job *job) {
    const int64_t vectors = stc_ceil_div(job->m, LANES);
    const int rest = (int)((uint64_t)job->m % LANES);
    vec *sums = job->sums;
    for (int64_t j = 0; j < job->n; j++, sums += vectors) {
        if (rest) {
            const vec last = sums[vectors - 1];
            sums[vectors - 1] = (vec){0};
            store((char *)sums + (job->m - LANES) * ELEMENT_BYTES, last);
        }
        update_lanes(job, sums, (int)vectors, j, 0);
    }
}

/* One of several blocks of k. */
static __attribute__((noinline)) void run_rows_job(const lane_job *job) {
    const int64_t count = stc_ceil_div(job->depth, job->leap);
    lane_job adding = *job;
    adding.c = job->plain ? job->c : NULL;
    if (!job->resume) memset(job->sums, 0, (size_t)(job->n * stc_round_up(job->m, LANES) * ELEMENT_BYTES));
    if (count > 2)
        count == 4 ? sum_with_steps(4, false, &adding) : sum_with_steps(3, false, &adding);
    else
        count == 2 ? sum_with_steps(2, false, &adding) : sum_with_steps(1, false, &adding);
    if (job->c && !job->plain) update_from_sums(job);
}
