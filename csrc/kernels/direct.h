/* The direct route, for small matrices: a block is some entries of the batch or some indices of k, and its
 * tiles read both operands where they lie. Vectors run along m, which is one run of memory in A and in C. */
enum { DIRECT_VECTORS = STC_DIRECT_VECTORS(NR, PARTS), DIRECT_COLUMNS = STC_DIRECT_COLUMNS(NR) };
/* Of a tile that fetches. A smaller one is mostly alone in its block, which Ice Lake then follows. */
enum { FETCHING_SUMS = VECTOR_BYTES == 64 ? 5 : 2 };

/* One tile of C, in all entries of a block. */
typedef struct {
    char *data[3];
    const int64_t *entry[3], *b_cols, *c_cols;
    int64_t entries, rows;
    /* The block's indices of k are some runs along the first axis, each `depth` long. */
    const int64_t *run[2];
    int64_t runs, depth, stride[2];
    stc_scalar alpha, beta;
    bool as_is, adds;       /* C takes the product with no factors, in place of what it held or on top */
    bool is_far;            /* see fetches_far in stc_step */
    uintptr_t next[2];      /* where the next block starts */
    uintptr_t wanted, pace; /* how far one operand's has been fetched, and each step's share */
    int64_t blocks;         /* so far */
} direct_job;

/* The cache lines that a tile can fetch in each step. */
INLINE int step_lines(int vectors, int columns) {
    return VECTOR_BYTES == 64 ? (int)stc_max(2, vectors) : 1 + (vectors > columns);
}

typedef vec direct_tile[DIRECT_COLUMNS][DIRECT_VECTORS];

/* A lone vector may be short. Of several, the last overlaps the one before. */
INLINE int64_t vector_place(int vectors, int v, int64_t rows) {
    return v < vectors - 1 ? v * VECTOR_BYTES : (rows - LANES) * ELEMENT_BYTES;
}

INLINE void load_column(int vectors, vec *x, const char *column, int64_t rows) {
    UNROLL for (int v = 0; v < vectors; v++)
        x[v] = vectors > 1          ? load(column + vector_place(vectors, v, rows))
               : VECTOR_BYTES == 64 ? load_first(column, (int)rows) /* whose mask costs less than a branch */
                                    : load_spaced(column, 1, (int)rows);
}

INLINE void store_column(int vectors, const vec *x, char *column, int64_t rows) {
    UNROLL for (int v = 0; v < vectors; v++)
        vectors > 1 ? store(column + vector_place(vectors, v, rows), x[v])
                    : store_first(column, *x, (int)rows);
}

/* A short column's load would wait for the store before it, so all loads come first. */
INLINE void scale_tile(int vectors, int columns, const direct_job *job, direct_tile sum, char *c) {
    const stc_scalar alpha = job->alpha, beta = job->beta;
    for (int j = 0; j < columns; j++) {
        vec held[DIRECT_VECTORS];
        UNROLL for (int v = 0; v < vectors; v++)
            sum[j][v] = scale(sum[j][v], alpha);
        if (is_zero(beta)) continue;
        load_column(vectors, held, c + job->c_cols[j], job->rows);
        UNROLL for (int v = 0; v < vectors; v++)
            sum[j][v] += scale(held[v], beta);
    }
    for (int j = 0; j < columns; j++) store_column(vectors, sum[j], c + job->c_cols[j], job->rows);
}

/* Apart from its callers, as they are many. */
static __attribute__((noinline)) void write_scaled(int columns, const direct_job *job, direct_tile sum,
                                                   char *c) {
    UNROLL for (int vectors = 1; vectors <= DIRECT_VECTORS; vectors++)
        if (stc_ceil_div(job->rows, LANES) == vectors) scale_tile(vectors, columns, job, sum, c);
}

INLINE void write_direct(int vectors, int columns, const direct_job *job, direct_tile sum, char *c) {
    const int64_t *cols = job->c_cols, rows = job->rows;
    if (!job->as_is && !job->adds) {
        direct_tile product;
        EACH_VECTOR product[j][v] = sum[j][v];
        write_scaled(columns, job, product, c);
        return;
    }
    if (job->adds) {
        UNROLL for (int j = 0; j < columns; j++) {
            vec held[DIRECT_VECTORS];
            load_column(vectors, held, c + cols[j], rows);
            UNROLL for (int v = 0; v < vectors; v++)
                sum[j][v] += held[v];
        }
    }
    c = disguised(c);
    UNROLL for (int j = 0; j < columns; j++)
        store_column(vectors, sum[j], c + cols[j], rows);
}

/* One index of k. The real and the imaginary parts of a complex B have sums of their own. */
INLINE void add_direct_step(int vectors, int columns, direct_tile sum[PARTS], const char *column,
                            int64_t rows, const char *row, const int64_t *cols) {
    vec x[DIRECT_VECTORS];
    load_column(vectors, x, column, rows);
    UNROLL for (int v = 0; v < vectors; v++)
        IN_REGISTER(x[v]);
    UNROLL for (int part = 0; part < PARTS; part++)
        EACH_VECTOR sum[part][j][v] += x[v] * splat(real_at(row + cols[j] + part * REAL_BYTES));
}

INLINE void take_direct_tile(int vectors, int columns, bool is_far, direct_job *job) {
    const int64_t rows = job->rows;
    int64_t cols[DIRECT_COLUMNS];
    UNROLL for (int j = 0; j < columns; j++)
        cols[j] = job->b_cols[j] - job->b_cols[0];
    uintptr_t wanted = job->wanted;
    for (int64_t entry = 0; entry < job->entries; entry++) {
        char *a = job->data[STC_A] + job->entry[STC_A][entry];
        char *b = job->data[STC_B] + job->entry[STC_B][entry];
        direct_tile sum[PARTS];
        UNROLL for (int part = 0; part < PARTS; part++)
            EACH_VECTOR sum[part][j][v] = (vec){0};
        int64_t run = 0;
        do {
            char *column = a + job->run[STC_A][run], *row = b + job->run[STC_B][run];
            int64_t left = job->depth;
            do {
                if (vectors * columns * PARTS >= FETCHING_SUMS) {
                    UNROLL for (int line = 0; line < step_lines(vectors, columns); line++)
                        prefetch_stream(is_far, (char *)wanted, 64 * line);
                    wanted += job->pace;
                }
                add_direct_step(vectors, columns, sum, column, rows, row, cols);
                column = disguised(column + job->stride[STC_A]), row = disguised(row + job->stride[STC_B]);
            } while (--left);
        } while (++run < job->runs);
        EACH_VECTOR if (PARTS == 2) sum[0][j][v] += times_i(sum[PARTS - 1][j][v]);
        write_direct(vectors, columns, job, *sum, job->data[STC_C] + job->entry[STC_C][entry]);
    }
    job->wanted = wanted;
}

/* A function for each shape, as GCC spills the inner loops' addresses if they all share one. */
#define EACH_WIDTH(f, v) f(v, 1) f(v, 2) f(v, 3) f(v, 4) f(v, 5) f(v, 6) f(v, 7) f(v, 8)
#define EACH_SHAPE(f) EACH_WIDTH(f, 1) EACH_WIDTH(f, 2) EACH_WIDTH(f, 3) EACH_WIDTH(f, 4)
#define DIRECT_TILE(v, j)                                                                                    \
    static void direct_##v##_by_##j(direct_job *job) {                                                       \
        if (v > DIRECT_VECTORS || j > DIRECT_COLUMNS || v * j * PARTS > TILE_VECTORS * NR) return;           \
        const bool is_far = VECTOR_BYTES == 64 && v * j * PARTS >= FETCHING_SUMS && job->is_far;             \
        is_far ? take_direct_tile(v, j, true, job) : take_direct_tile(v, j, false, job);                     \
    }
#define LISTED_TILE(v, j) [v][j] = direct_##v##_by_##j,
EACH_SHAPE(DIRECT_TILE)
static void (*const DIRECT_TILES[][9])(direct_job *) = {EACH_SHAPE(LISTED_TILE)};

/* Tiles are as nearly of one size as can be, so a vector is short only if all of m is. The first few
 * fetch A's next block, and the others B's. In a triangle, each row of tiles ends at the diagonal. */
static void take_direct_block(direct_job *job, const stc_slice *block, const stc_line *n) {
    stc_tiling tiling = stc_direct_tiling(block->m, block->n, LANES, NR, PARTS);
    const bool is_triangle = block->step->triangle;
    const int64_t *ahead = block->step->ahead;
    const int64_t tiles = is_triangle ? (tiling.down + 1) * tiling.across / 2 : tiling.down * tiling.across;
    const int64_t share = (2 * tiles * ahead[STC_A] / (ahead[STC_A] + ahead[STC_B] + 1) + 1) / 2;
    const int64_t for_a = stc_max(1, stc_min(share, tiles - 1));
    const int64_t steps = job->entries * job->runs * job->depth;
    const int64_t height = stc_ceil_div(block->m, LANES);
    const int64_t least_vectors = height / tiling.down, taller = height % tiling.down;
    int64_t least_columns = block->n / tiling.across, wider = block->n % tiling.across;
    for (int64_t i = 0, down = tiling.down, taken = 0; down; down--, i += job->rows) {
        const int64_t vectors = least_vectors + (down <= taller);
        job->rows = stc_min(vectors * LANES, block->m - i);
        if (is_triangle) {
            const int64_t width = i + job->rows;
            tiling.across = stc_direct_tiling(job->rows, width, LANES, NR, PARTS).across;
            least_columns = width / tiling.across, wider = width % tiling.across;
        }
        job->data[STC_A] = block->data[STC_A] + i * ELEMENT_BYTES;
        job->data[STC_C] = block->data[STC_C] + i * ELEMENT_BYTES;
        for (int64_t j = 0, across = tiling.across, columns; across; across--, j += columns, taken++) {
            if (taken == 0 || taken == for_a) {
                const int x = taken ? STC_B : STC_A;
                const int64_t pace =
                    stc_ceil_div(ahead[x], steps * (taken ? stc_max(1, tiles - for_a) : for_a));
                const int lines = step_lines((int)vectors, (int)least_columns + (wider > 0));
                job->wanted = job->next[x], job->pace = (uintptr_t)stc_min(pace, 64 * lines);
            }
            columns = least_columns + (across <= wider);
            job->b_cols = n[STC_B].offsets + j, job->c_cols = n[STC_C].offsets + j;
            job->data[STC_B] = block->data[STC_B] + *job->b_cols;
            DIRECT_TILES[vectors][columns](job);
        }
    }
}

/* Transposes a block of an A that runs along k. Its rows are evenly spaced over all runs and entries. */
static void stage_direct(direct_job *job, stc_slice *block, stc_scratch *scratch) {
    stc_view *view = &scratch->view[STC_A];
    const int64_t rows = block->m * job->runs * job->entries, stride = block->step->m.axes->stride[STC_A];
    const int64_t step = stc_run_bytes(block->step, rows);
    view->data = block->data[STC_A], view->type = TYPE, view->terms = 1;
    stc_line_set(&view->term->col, &block->step->k, 0, job->depth);
    block->data[STC_A] = scratch->packed[STC_A], job->stride[STC_A] = step;
    if (rows >= LANES) stage_rows(view, rows, stride, block->data[STC_A], step);
    for (int64_t p = 0; rows < LANES && p < job->depth; p++)
        store(block->data[STC_A] + p * step, load_strided(view->data + p * ELEMENT_BYTES, stride, (int)rows));
}

/* The line of a staged A holds the places in its copy instead. */
static int64_t slide_direct(const stc_step *step, stc_line *line, const stc_bundle *bundle, int64_t start,
                            int64_t count) {
    if (line->operand == STC_A && step->staged[STC_A]) return stc_offset(bundle, STC_A, start);
    return stc_line_slide(line, bundle, start, count);
}

/* Notes which block the tiles are to fetch. */
static void aim_at_block(direct_job *job, const stc_slice *slice, int64_t entry, int64_t p) {
    const stc_step *step = slice->step;
    for (int x = STC_A; x <= STC_B; x++)
        if (step->ahead[x])
            job->next[x] = (uintptr_t)slice->data[x] +
                           (uintptr_t)(stc_offset(&step->batch, x, entry) + stc_offset(&step->k, x, p));
}

/* All of k, for the job's `entries` of a slice. */
static void sum_direct(direct_job *job, const stc_slice *slice, const stc_slice *entries,
                       stc_scratch *scratch, stc_watch *watch) {
    const stc_step *step = entries->step;
    const int64_t length = step->k.axes->length, end = entries->k0 + entries->k;
    const stc_bundle runs = stc_runs_of(&step->k);
    stc_slice block = *entries;
    for (int64_t p = entries->k0; p < end; p += job->runs * job->depth) {
        if (++job->blocks % STC_POLLED_BLOCKS == 0 && stc_stopped(watch)) return;
        const int64_t k = stc_box_size(&step->k, p, stc_min(step->kc, end - p)), within = p % length;
        job->depth = stc_min(k, length), job->runs = stc_max(1, k / length);
        job->beta = p > entries->k0 ? (stc_scalar){1, 0} : entries->beta;
        const bool is_plain = job->alpha.re == 1 && job->alpha.im == 0 && job->beta.im == 0;
        job->as_is = is_plain && job->beta.re == 0, job->adds = is_plain && job->beta.re == 1;
        for (int x = STC_A; x <= STC_B; x++) {
            job->stride[x] = step->k.axes->stride[x];
            const int64_t offset = slide_direct(step, &scratch->k[x], &runs, p / length, job->runs);
            block.data[x] = entries->data[x] + offset + within * job->stride[x];
        }
        const bool is_last = p + k == end;
        aim_at_block(job, slice, entries->first_entry + is_last * job->entries,
                     is_last ? entries->k0 : p + k);
        if (step->staged[STC_A]) stage_direct(job, &block, scratch);
        take_direct_block(job, &block, scratch->n);
    }
}

static void run_direct(const stc_slice *slice, stc_scratch *scratch, stc_watch *watch) {
    const stc_step *step = slice->step;
    direct_job job = {.run = {scratch->k[STC_A].offsets, scratch->k[STC_B].offsets}, .alpha = slice->alpha};
    job.is_far = step->fetches_far;
    for (int x = STC_A; x <= STC_C; x++) job.entry[x] = scratch->view[x].term->row.offsets;
    for (int x = STC_B; x <= STC_C; x++) stc_line_set(&scratch->n[x], &step->n, 0, slice->n);
    if (step->staged[STC_A]) {
        const int64_t runs = step->kc / step->k.axes->length, bytes = slice->m * ELEMENT_BYTES;
        for (int64_t run = 0; run < runs; run++) scratch->k[STC_A].offsets[run] = run * bytes;
        for (int64_t e = 0; e < step->mc; e++) scratch->view[STC_A].term->row.offsets[e] = e * runs * bytes;
    }
    const bool streams = HAS_STREAMS && step->streams && is_zero(slice->beta);
    char *const buffer = scratch->packed[STC_C] + 64;
    open_run run = {0};
    stc_slice entries = *slice;
    for (int64_t done = 0; done < slice->entries && !atomic_load(&watch->stopped); done += job.entries) {
        entries.first_entry = slice->first_entry + done;
        job.entries =
            stc_box_size(&step->batch, entries.first_entry, stc_min(step->mc, slice->entries - done));
        for (int x = STC_A; x <= STC_C; x++)
            entries.data[x] = slice->data[x] + slide_direct(step, &scratch->view[x].term->row, &step->batch,
                                                            entries.first_entry, job.entries);
        char *const c = entries.data[STC_C] + *job.entry[STC_C];
        const int64_t bytes = job.entries * slice->m * slice->n * ELEMENT_BYTES;
        for (int64_t at = 0; step->fetches[STC_C] && !streams && at < bytes; at += 64)
            prefetch_to_write(c, at);
        if (streams) entries.data[STC_C] = (char *)((uintptr_t)buffer - (uintptr_t)*job.entry[STC_C]);
        sum_direct(&job, slice, &entries, scratch, watch);
        if (streams) stream_piece(&run, c, buffer, bytes);
    }
    if (streams) close_run(&run, buffer), END_STREAMS();
}
