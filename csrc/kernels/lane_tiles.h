/* The route of lane tiles: small matrices in a batch that lies innermost in memory. As on the lanes route,
 * the vectors run along m, which is that batch. But n is a grid, of `nc` rows that only A has by columns that
 * only B has, so a tile of it shares its loads. Each entry has two vectors of sums: neighbours if it is real,
 * and else its products with B's real and imaginary parts. */
enum { PASS_VECTORS = 2 / PARTS, C_AHEAD = 256 };
typedef enum { UNFETCHED, FETCHED_NEAR, FETCHED_FAR } fetching;

/* A's rows or B's columns. The lanes of number i at index p of k start at data + n[i * leap] + k[p]. */
typedef struct {
    const char *data;
    const int64_t *n, *k;
    int64_t leap, count, ahead;
} lane_side;

typedef struct {
    const stc_slice *slice;
    lane_side side[2];
    int64_t from, to, last; /* in bytes: the block's lanes, and the start of the slice's last vector */
    const char *a[STC_LANE_TILE_ROWS], *b[STC_LANE_TILE_COLUMNS];
    const int64_t *c_n;
    bool as_is, fetches;
} lane_tile;

/* The first `done` bytes belong to the vector before. */
static __attribute__((noinline)) void update_lane_vector(const stc_slice *slice, char *c, const vec *sum,
                                                         int64_t done) {
    const vec_bits is_new = (vec_bits){EACH(LANE_OF, 0)} >= (int)(done / ELEMENT_BYTES);
    stc_scalar alpha = slice->alpha, beta = slice->beta;
    if (PARTS == 1) alpha.im = beta.im = 0;
    vec x = scale(*sum, alpha);
    if (!is_zero(beta)) {
        const vec_bits old = (vec_bits)load(c);
        x += scale((vec)(old & is_new), beta);
        x = (vec)(((vec_bits)x & is_new) | (old & ~is_new));
    }
    store(c, x);
}

INLINE void add_to_lane_tile(int rows, int columns, fetching how, const lane_tile *tile, int64_t p,
                             const int64_t *at, vec sum[][STC_LANE_TILE_COLUMNS][2]) {
    UNROLL for (int v = 0; v < PASS_VECTORS; v++) {
        const int64_t a_at = tile->side[STC_A].k[p] + at[v], b_at = tile->side[STC_B].k[p] + at[v];
        const bool fetches = how != UNFETCHED && v % LINE_VECTORS == 0, is_far = how == FETCHED_FAR;
        vec a[STC_LANE_TILE_ROWS];
        UNROLL for (int i = 0; i < rows; i++) {
            a[i] = load(tile->a[i] + a_at);
            IN_REGISTER(a[i]);
            if (fetches) prefetch_stream(is_far, tile->a[i], a_at + tile->side[STC_A].ahead);
        }
        UNROLL for (int j = 0; j < columns; j++) {
            const vec both = load(tile->b[j] + b_at);
            if (fetches) prefetch_stream(is_far, tile->b[j], b_at + tile->side[STC_B].ahead);
            UNROLL for (int part = 0; part < PARTS; part++) {
                vec b = PARTS == 1 ? both
                        : part     ? SHUFFLE(both, both, PART_OF_PAIR, 1)
                                   : SHUFFLE(both, both, PART_OF_PAIR, 0);
                IN_REGISTER(b);
                UNROLL for (int i = 0; i < rows; i++)
                    sum[i][j][v + part] += a[i] * b;
            }
            __asm__ volatile(""); /* keeps the next loads from moving up here, where no register is free */
        }
    }
}

/* Vectors that would pass the end move back, and overlap those before. The tile is a copy, so that no store
 * can be taken to change it. */
INLINE void sum_lane_tile(int rows, int columns, fetching how, const lane_tile tile) {
    const int64_t depth = tile.slice->k, height = tile.side[STC_A].count;
    char *const c = tile.slice->data[STC_C];
    for (int64_t from = tile.from; from < tile.to; from += PASS_VECTORS * VECTOR_BYTES) {
        const int64_t at[2] = {stc_min(from, tile.last), stc_min(from + VECTOR_BYTES, tile.last)};
        vec sum[STC_LANE_TILE_ROWS][STC_LANE_TILE_COLUMNS][2] = {0};
        int64_t p = 0;
        do add_to_lane_tile(rows, columns, how, &tile, p, at, sum);
        while (++p < depth);
        vec finished[STC_LANE_TILE_ROWS][STC_LANE_TILE_COLUMNS][PASS_VECTORS];
        UNROLL for (int j = 0; j < columns; j++) UNROLL
            for (int i = 0; i < rows; i++) {
                char *const to = c + tile.c_n[i + j * height];
                UNROLL for (int v = 0; v < PASS_VECTORS; v++)
                    if (how == FETCHED_FAR) prefetch_far(to, at[v] + C_AHEAD);
                if (PARTS == 2) sum[i][j][0] += times_i(sum[i][j][1]);
                UNROLL for (int v = 0; v < PASS_VECTORS; v++)
                    store(tile.as_is ? to + at[v] : (char *)&finished[i][j][v], sum[i][j][v]);
            }
        for (int j = 0; !tile.as_is && j < columns; j++)
            for (int i = 0; i < rows; i++)
                for (int v = 0; v < PASS_VECTORS; v++)
                    update_lane_vector(tile.slice, c + tile.c_n[i + j * height] + at[v], &finished[i][j][v],
                                       from + v * VECTOR_BYTES - at[v]);
    }
}

#define EACH_LANE_TILE(f) f(1, 1) f(1, 2) f(1, 3) f(2, 1) f(2, 2) f(2, 3)
#define LANE_TILE(i, j)                                                                                      \
    static void lane_tile_##i##_by_##j(const lane_tile *tile) {                                              \
        if (!tile->fetches)                                                                                  \
            sum_lane_tile(i, j, UNFETCHED, *tile);                                                           \
        else if (VECTOR_BYTES == 64 && tile->slice->step->fetches_far)                                       \
            sum_lane_tile(i, j, FETCHED_FAR, *tile);                                                         \
        else                                                                                                 \
            sum_lane_tile(i, j, FETCHED_NEAR, *tile);                                                        \
    }
#define LISTED_LANE_TILE(i, j) [i][j] = lane_tile_##i##_by_##j,
EACH_LANE_TILE(LANE_TILE)
static void (*const LANE_TILES[][4])(const lane_tile *) = {EACH_LANE_TILE(LISTED_LANE_TILE)};

/* Only the first tile to read a row or a column fetches it. */
static void take_lane_tiles(lane_tile *tile, const int64_t *c_n) {
    const lane_side *a = &tile->side[STC_A], *b = &tile->side[STC_B];
    for (int64_t j = 0, width; j < b->count; j += width) {
        width = b->count - j == 4 ? 2 : stc_min(STC_LANE_TILE_COLUMNS, b->count - j); /* not 3 and 1 */
        for (int at = 0; at < width; at++) tile->b[at] = b->data + b->n[(j + at) * b->leap];
        for (int64_t i = 0, height; i < a->count; i += height) {
            height = stc_min(STC_LANE_TILE_ROWS, a->count - i);
            for (int at = 0; at < height; at++) tile->a[at] = a->data + a->n[(i + at) * a->leap];
            tile->c_n = c_n + i + j * a->count, tile->fetches = (!i && b->ahead) || (!j && a->ahead);
            LANE_TILES[height][width](tile);
        }
    }
}

/* Copies the block's lanes to `places`. Each run fetches the next but one. */
static void stage_lane_side(lane_side *side, const lane_tile *tile, char *room, const int64_t *places) {
    const int64_t start = stc_min(tile->from, tile->last), last = tile->to - start - VECTOR_BYTES;
    const int64_t depth = tile->slice->k;
    for (int64_t i = 0; i < side->count; i++) {
        const char *row = side->data + side->n[i * side->leap] + start;
        const char *next = side->data + side->n[stc_min(i + 1, side->count - 1) * side->leap] + start;
        for (int64_t p = 0; p < depth; p++) {
            const char *from = row + side->k[p];
            const char *wanted = p + 2 < depth ? row + side->k[p + 2] : next + side->k[p + 2 - depth];
            char *const to = room + places[i * depth + p];
            for (int64_t at = 0; at < last; at += VECTOR_BYTES)
                prefetch_near(wanted, at), store(to + at, load(from + at));
            store(to + last, load(from + last));
        }
    }
    *side = (lane_side){(char *)((uintptr_t)room - (uintptr_t)start), places, places, depth, side->count};
}

static void run_lane_tiles(const stc_slice *slice, stc_scratch *scratch, stc_watch *watch) {
    const stc_step *step = slice->step;
    const int64_t start = slice->m0 * ELEMENT_BYTES, end = start + slice->m * ELEMENT_BYTES;
    const int64_t counts[2] = {step->nc, slice->n / step->nc};
    int64_t *const places = scratch->view[STC_A].term->row.offsets;
    for (int x = STC_A; x <= STC_C; x++) stc_line_set(&scratch->n[x], &step->n, slice->n0, slice->n);
    for (int x = STC_A; x <= STC_B; x++) stc_line_set(&scratch->k[x], &step->k, 0, slice->k);
    for (int64_t run = 0; step->staged[STC_A] && run < stc_max(counts[0], counts[1]) * slice->k; run++)
        places[run] = run * stc_run_bytes(step, step->mc);
    lane_tile tile = {slice, .to = start, .last = end - VECTOR_BYTES, .as_is = is_as_computed(slice)};
    do {
        tile.from = tile.to, tile.to = stc_min(end, tile.from + step->mc * ELEMENT_BYTES);
        for (int x = STC_A; x <= STC_B; x++) {
            tile.side[x] = (lane_side){
                slice->data[x], scratch->n[x].offsets, scratch->k[x].offsets, x == STC_A ? 1 : step->nc,
                counts[x],      step->ahead[x]};
            if (step->staged[x]) stage_lane_side(&tile.side[x], &tile, scratch->packed[x], places);
        }
        take_lane_tiles(&tile, scratch->n[STC_C].offsets);
    } while (tile.to < end && !stc_stopped(watch));
}
