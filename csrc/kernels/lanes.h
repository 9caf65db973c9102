/* The lanes route: each lane of a vector computes an entry of C of its own. It serves products with
 * little reuse: tiny batched ones, matrix times vector, outer and elementwise products, and sums.
 * The lanes run along m, and n holds the rest of C's axes. Either operand may have any of them. */
enum { FETCHED_BELOW_VECTORS = 8 }; /* shorter columns are fetched unless the step `is_near` */

static void run_lane_job(const lane_job *job, bool direct) {
    const bool overlaps = direct && job->m >= LANES;
    if (job->by_rows)
        run_rows_job(job);
    else if (overlaps && job->depth == 1)
        run_elementwise_job(job);
    else if (overlaps && job->depth <= STC_LANE_STREAMS && job->x.step == 1)
        run_shallow_job(job);
    else
        run_deep_job(job, direct);
}

/* Takes a block's indices of k a few at a time, and leaves the job the last few. */
static void run_first_rows(lane_job *job, int64_t rows) {
    char *const c = job->c;
    int64_t left = job->depth;
    for (job->depth = rows, job->c = NULL; left > rows; left -= rows) {
        run_lane_job(job, false);
        job->x.k += rows, job->y.k += rows, job->resume = true;
    }
    job->depth = left, job->c = c;
}

/* Through a buffer: a few short columns, or a piece of a long one, at a time. */
static void stream_pieces(const lane_job *job) {
    enum { PIECE_BYTES = 4096 };
    vec room[(64 + PIECE_BYTES) / VECTOR_BYTES];
    char *const buffer = (char *)room + 64;
    const int64_t column_bytes = job->m * ELEMENT_BYTES, columns = PIECE_BYTES / column_bytes;
    const int64_t rows = stc_even_piece(job->m, PIECE_BYTES / ELEMENT_BYTES, LANES, 1);
    open_run run = {0};
    lane_job piece = *job;
    piece.fetches_c = false, piece.c_ahead = 0;
    for (int64_t j = 0; j < job->n; j += piece.n) {
        piece.x.n = job->x.n + j, piece.y.n = job->y.n + j, piece.c_n = job->c_n + j;
        piece.c = (char *)((uintptr_t)buffer - (uintptr_t)*piece.c_n);
        const int64_t most = stc_min(job->n - j, columns);
        for (piece.n = 1; piece.n < most && piece.c_n[piece.n] - *piece.c_n == piece.n * column_bytes;)
            piece.n++;
        for (int64_t i = 0; i < job->m; i += rows) {
            piece.m = stc_min(rows, job->m - i);
            piece.x.data = job->x.data + i * ELEMENT_BYTES * job->x.step;
            piece.y.data = job->y.data + i * ELEMENT_BYTES * job->y.step;
            run_lane_job(&piece, true);
            stream_piece(&run, job->c + *piece.c_n + i * ELEMENT_BYTES, buffer,
                         piece.m * piece.n * ELEMENT_BYTES);
        }
    }
    close_run(&run, buffer);
}

/* A direct job whose result bypasses the caches. Long columns that sum nothing need no buffer. */
static __attribute__((noinline)) void stream_lanes(lane_job *job) {
    job->streams = job->depth == 1 && job->m * ELEMENT_BYTES >= STC_LONG_RUN_BYTES;
    job->streams ? run_elementwise_job(job) : stream_pieces(job);
    END_STREAMS();
}

/* All of k for the lanes m0 to m0 + m - 1 and the block of n that the scratch holds. */
static void sum_lanes(const stc_slice *slice, stc_scratch *scratch, staging stage[2], stc_watch *watch,
                      int64_t m0, int64_t m) {
    const stc_step *step = slice->step;
    stc_line *c_lanes = &scratch->view[STC_C].term->row;
    bool plain = is_as_computed(slice) && stc_has_stride(&step->m, STC_C, m0, m, ELEMENT_BYTES);
    bool direct = plain && slice->k <= step->kr && !stc_is_narrow(m, slice->k, LANES, PARTS == 2);
    const bool by_rows = m >= LANES && step->kr <= STC_LANE_STREAMS && slice->k > step->kr;
    char *c = slice->data[STC_C];
    c += direct || (plain && by_rows) ? stc_offset(&step->m, STC_C, m0)
                                      : stc_line_slide(c_lanes, &step->m, m0, m);

    lane_source in_place[2];
    for (int x = STC_B; x >= STC_A; x--) {
        int apart = x == STC_A && !in_place[STC_B].step;
        int widest = step->staged[x] ? 1 : 2;
        while (apart <= widest && !stc_has_stride(&step->m, x, m0, m, apart * ELEMENT_BYTES)) apart++;
        const char *data = apart <= widest ? slice->data[x] + stc_offset(&step->m, x, m0) : NULL;
        in_place[x] =
            (lane_source){data, scratch->n[x].offsets, .ahead = step->ahead[x], .step = data ? apart : 1};
    }
    const int second = in_place[STC_A].step < in_place[STC_B].step ? STC_A : STC_B;
    lane_job job = {.m = m, .n = scratch->n[STC_C].count, .sums = (vec *)scratch->stored};
    job.c_n = scratch->n[STC_C].offsets, job.c_lanes = c_lanes, job.plain = plain;
    job.as_is = is_as_computed(slice), job.by_rows = by_rows, job.original = &job;
    job.alpha = slice->alpha, job.beta = slice->beta, job.y_is_one = step->plain_sum;
    job.c_ahead = step->ahead[STC_C], job.fetches_c = step->fetches[STC_C] && direct;
    job.is_near = step->is_near, job.is_far = step->fetches_far;
    const bool fetches_anyway = m < FETCHED_BELOW_VECTORS * LANES && !step->is_near;
    job.fetches = step->fetches[STC_A] || step->fetches[STC_B] || fetches_anyway;
    for (int64_t k0 = 0; k0 < slice->k && !(k0 && stc_stopped(watch)); k0 += STC_LANES_K) {
        int64_t k = stc_min(STC_LANES_K, slice->k - k0);
        int64_t slid[2];
        for (int x = STC_A; x <= STC_B; x++)
            slid[x] = stc_line_slide(&scratch->k[x], &step->k, slice->k0 + k0, k);
        int64_t blocks = stc_ceil_div(k, step->kc);
        job.leap = step->far_apart ? blocks : 1;
        for (int64_t block = 0; block < blocks; block++) {
            int64_t p = step->far_apart ? block : block * step->kc;
            job.depth = step->far_apart ? k - p : stc_min(step->kc, k - p);
            job.resume = k0 + p > 0;
            job.c = block == blocks - 1 && k0 + k == slice->k ? c : NULL;
            for (int x = STC_A; x <= STC_B; x++) {
                lane_source *source = x == second ? &job.y : &job.x;
                *source = in_place[x], source->k = scratch->k[x].offsets + p;
                if (source->data)
                    source->data += slid[x];
                else
                    stage_operand(source, &stage[x], step, slice->data[x] + slid[x], scratch, x, m0, m,
                                  job.depth, job.resume);
            }
            if (step->kr < step->kc) run_first_rows(&job, step->kr);
            HAS_STREAMS && step->streams &&direct ? stream_lanes(&job) : run_lane_job(&job, direct);
        }
    }
}

static void run_lanes(const stc_slice *slice, stc_scratch *scratch, stc_watch *watch) {
    const stc_step *step = slice->step;
    staging stage[2];
    stc_slice block = *slice;
    for (int64_t j = 0; j < slice->n; j += step->nc) {
        const int64_t n = stc_min(step->nc, slice->n - j);
        for (int x = STC_A; x <= STC_C; x++)
            block.data[x] = slice->data[x] + stc_line_slide(&scratch->n[x], &step->n, slice->n0 + j, n);
        if (step->flat_rows && slice->m == step->m.size) {
            if (stc_stopped(watch)) return;
            sum_flat_rows(&block, scratch, watch);
            continue;
        }
        for (int x = STC_A; x <= STC_B; x++) stage[x].count = 0, stage[x].serves_all = false;
        for (int64_t i = 0; i < slice->m; i += step->mc) {
            if (stc_stopped(watch)) return;
            sum_lanes(&block, scratch, stage, watch, slice->m0 + i, stc_min(step->mc, slice->m - i));
        }
    }
}
