/* The lanes route for rows shorter than a vector that follow each other along k, as in a sum of points. Whole
 * vectors run over their ends. The CPU fetches such plain streams best by itself. */
enum { FLAT_TURNS = 128 }; /* after which the sums are set aside, so that no chain of additions grows long */

/* What the rows are multiplied by: one, a factor each, or rows like them. */
typedef enum { TIMES_ONE, TIMES_FACTORS, TIMES_ROWS } flat_partner;

#define FACTOR_OF(i, unused) factors[(vector * LANES + i / PARTS) / width * PARTS + i % PARTS]

/* For one of the vectors that a vector's worth of rows fill. */
INLINE vec spread_factors(int width, int vector, vec factors) { return (vec){EACH(FACTOR_OF, 0)}; }

/* Adds up so many turns of LANES rows. y moves on by `y_step` for each row. */
INLINE void sum_flat_turns(int width, flat_partner partner, const char *x, const char *y, int64_t y_step,
                           int64_t turns, vec *rows) {
    product_sum sum[STC_FLAT_WIDTH] = {0};
    for (int64_t turn = 0; turn < turns; turn++) {
        const vec factors = partner == TIMES_FACTORS ? load(y + turn * VECTOR_BYTES) : splat(1);
        UNROLL for (int v = 0; v < width; v++) {
            const int64_t at = (turn * width + v) * VECTOR_BYTES;
            const vec other = partner == TIMES_ROWS ? load(y + turn * LANES * y_step + v * VECTOR_BYTES)
                                                    : spread_factors(width, v, factors);
            add_product(&sum[v], load(x + at), other, partner == TIMES_ONE);
        }
    }
    UNROLL for (int v = 0; v < width; v++)
        rows[v] = total_of(sum[v]);
}

/* Only the first `width` lanes of the result count. */
INLINE vec sum_flat_block(int width, flat_partner partner, const char *x, const char *y, int64_t y_step,
                          int64_t turns) {
    vec rows[STC_FLAT_WIDTH + 1] = {0}, sum = {0};
    UNROLL for (int known = 2; known <= STC_FLAT_WIDTH; known++) {
        if (known >= LANES || known != width) continue;
        if (partner == TIMES_ONE) sum_flat_turns(known, TIMES_ONE, x, y, y_step, turns, rows);
        if (partner == TIMES_FACTORS) sum_flat_turns(known, TIMES_FACTORS, x, y, y_step, turns, rows);
        if (partner == TIMES_ROWS) sum_flat_turns(known, TIMES_ROWS, x, y, y_step, turns, rows);
    }
    UNROLL for (int row = 0; row < LANES; row++)
        sum += load((char *)rows + row * width * ELEMENT_BYTES);
    return sum;
}

/* A turn's worth of one row that serves all of k. */
INLINE const char *repeat_row(char *to, const char *row, const int64_t *offsets, int width) {
    for (int i = 0; i < width; i++) UNROLL
        for (int copy = 0; copy < LANES; copy++)
            memcpy(to + (copy * width + i) * ELEMENT_BYTES, row + offsets[i], ELEMENT_BYTES);
    return to;
}

/* All of m and k, for the block of n that the scratch holds. */
static __attribute__((noinline)) void sum_flat_rows(const stc_slice *slice, stc_scratch *scratch,
                                                    stc_watch *watch) {
    const stc_step *step = slice->step;
    const int rows = stc_flat_operand(step), width = (int)step->m.size;
    const int64_t x_step = width * ELEMENT_BYTES, y_step = step->k.axes->stride[!rows];
    const flat_partner partner = step->plain_sum           ? TIMES_ONE
                                 : y_step == ELEMENT_BYTES ? TIMES_FACTORS
                                                           : TIMES_ROWS;
    const bool repeats = partner == TIMES_ROWS && !y_step;
    int64_t y_lanes[STC_FLAT_WIDTH];
    vec repeated[STC_FLAT_WIDTH];
    if (repeats) stc_scatter(&step->m, !rows, 0, width, y_lanes);
    stc_line *c_lanes = &scratch->view[STC_C].term->row;
    stc_line_set(c_lanes, &step->m, 0, width);
    for (int64_t j = 0, blocks = 0; j < scratch->n[STC_C].count; j++) {
        const char *x = slice->data[rows] + scratch->n[rows].offsets[j] + slice->k0 * x_step;
        const char *y = slice->data[!rows] + scratch->n[!rows].offsets[j] + slice->k0 * y_step;
        if (repeats) y = repeat_row((char *)repeated, y, y_lanes, width);
        vec sum = {0};
        int64_t p = 0;
        for (int64_t turns; (turns = stc_min(FLAT_TURNS, (slice->k - p) / LANES)); p += turns * LANES) {
            if (++blocks % STC_POLLED_BLOCKS == 0 && stc_stopped(watch)) return;
            sum += sum_flat_block(width, partner, x + p * x_step, y + p * y_step, y_step, turns);
        }
        product_sum rest = {sum};
        for (; p < slice->k; p++) {
            const vec other =
                partner == TIMES_ROWS ? load_first(y + p * y_step, width) : splat_element(y + p * y_step);
            add_product(&rest, load_first(x + p * x_step, width), other, partner == TIMES_ONE);
        }
        update_block(slice->data[STC_C] + scratch->n[STC_C].offsets[j], c_lanes->offsets, *c_lanes->runs,
                     total_of(rest), slice->alpha, slice->beta);
    }
}
