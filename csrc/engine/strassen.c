#include "strassen.h"

#include "loops.h"

/* Row r says M = (sum of u A)(sum of v B), then C += w M, over the quadrants 11, 12, 21 and 22.
 * Two levels are the Kronecker square of this table, and classical is its zeroth power. */
static const int8_t STRASSEN[7][3][4] = {
    {{1, 0, 0, 1}, {1, 0, 0, 1}, {1, 0, 0, 1}},  /* (A11 + A22)(B11 + B22) */
    {{0, 0, 1, 1}, {1, 0, 0, 0}, {0, 0, 1, -1}}, /* (A21 + A22) B11        */
    {{-1, 0, 1, 0}, {1, 1, 0, 0}, {0, 0, 0, 1}}, /* (A21 - A11)(B11 + B12) */
    {{1, 0, 0, 0}, {0, 1, 0, -1}, {0, 1, 0, 1}}, /* A11 (B12 - B22)        */
    {{1, 1, 0, 0}, {0, 0, 0, 1}, {-1, 1, 0, 0}}, /* (A11 + A12) B22        */
    {{0, 1, 0, -1}, {0, 0, 1, 1}, {1, 0, 0, 0}}, /* (A12 - A22)(B21 + B22) */
    {{0, 0, 0, 1}, {-1, 0, 1, 0}, {1, 0, 1, 0}}, /* A22 (B21 - B11)        */
};

/* A complex product in three real ones. For A and B, the weights of the real and the imaginary part;
 * for C, the complex factor on the real product. */
static const stc_scalar THREE_REAL[3][3] = {
    {{1, 0}, {1, 0}, {1, -1}},
    {{0, 1}, {0, 1}, {-1, -1}},
    {{1, 1}, {1, 1}, {0, 1}},
};

static const stc_scalar ONE = {1, 0};

static int count_products(int levels, bool three_real) {
    int products = three_real ? 3 : 1;
    while (levels--) products *= 7;
    return products;
}

/* Fills in one operand's terms for one row of the table, with positions counted in blocks. */
static void table_row(int levels, bool three_real, int row, int operand, stc_sum *sum) {
    sum->terms = 1;
    sum->term[0].row = sum->term[0].col = 0;
    sum->term[0].weight = three_real ? THREE_REAL[row % 3][operand] : ONE;
    if (three_real) row /= 3;
    for (int level = 0; level < levels; level++, row /= 7) {
        const stc_sum inner = *sum;
        sum->terms = 0;
        for (int quadrant = 0; quadrant < 4; quadrant++) {
            int sign = STRASSEN[row % 7][operand][quadrant];
            int down = quadrant / 2, across = quadrant % 2;
            for (int t = 0; sign && t < inner.terms; t++, sum->terms++) {
                stc_scalar weight = inner.term[t].weight;
                sum->term[sum->terms].row = inner.term[t].row + ((operand == STC_B ? across : down) << level);
                sum->term[sum->terms].col = inner.term[t].col + ((operand == STC_B ? down : across) << level);
                sum->term[sum->terms].weight = (stc_scalar){sign * weight.re, sign * weight.im};
            }
        }
    }
}

stc_counts stc_count_table(int levels, bool three_real) {
    stc_counts counts = {.products = count_products(levels, three_real)};
    stc_sum sum = {0};
    for (int row = 0; row < counts.products; row++)
        for (int x = STC_A; x <= STC_C; x++) {
            table_row(levels, three_real, row, x, &sum);
            counts.blocks[x] += sum.terms;
        }
    return counts;
}

static stc_scalar times(stc_scalar x, stc_scalar y) {
    if (y.im == 0) return (stc_scalar){x.re * y.re, x.im * y.re};
    return (stc_scalar){x.re * y.re - x.im * y.im, x.re * y.im + x.im * y.re};
}

/* Runs every row of a table on a slice whose sizes the table's blocks divide. */
static void run_table(const stc_slice *slice, int levels, int variant, stc_team team, stc_scratch *scratch) {
    if (!slice->m || !slice->n || !slice->k) return;
    const stc_step *step = slice->step;
    stc_product product;
    product.step = step, product.kernel = stc_product_kernel(step), product.variant = variant;
    product.next_entry = slice->next_entry;
    product.m = slice->m >> levels, product.n = slice->n >> levels, product.k = slice->k >> levels;
    const struct {
        const stc_bundle *bundle;
        int64_t start, block;
    } m = {&step->m, slice->m0, product.m}, n = {&step->n, slice->n0, product.n},
      k = {&step->k, slice->k0, product.k}, rows[3] = {m, n, m}, cols[3] = {k, k, n};

    uint64_t written = 0; /* blocks of C: beta applies at the first write, so C needs no pass of its own */
    for (int row = 0; row < count_products(levels, step->three_real); row++) {
        for (int x = STC_A; x <= STC_C; x++) {
            stc_sum *sum = &product.sum[x];
            sum->data = slice->data[x], sum->type = step->type[x];
            sum->rows = rows[x].bundle, sum->cols = cols[x].bundle;
            table_row(levels, step->three_real, row, x, sum);
            for (int t = 0; t < sum->terms; t++) {
                sum->term[t].keep = ONE;
                if (x == STC_C) {
                    uint64_t block = 1ull << (sum->term[t].row * STC_MAX_TERMS + sum->term[t].col);
                    sum->term[t].weight = times(slice->alpha, sum->term[t].weight);
                    if (!(written & block)) sum->term[t].keep = slice->beta;
                    written |= block;
                }
                sum->term[t].row = rows[x].start + sum->term[t].row * rows[x].block;
                sum->term[t].col = cols[x].start + sum->term[t].col * cols[x].block;
            }
        }
        stc_multiply(&product, team, scratch);
    }
}

/* Strassen takes the largest core that divides evenly, and the three fringes run classically. */
void stc_run_packed(const stc_slice *slice, stc_team team, stc_scratch *scratch) {
    int levels = slice->step->levels;
    stc_slice core = *slice;
    core.m = slice->m >> levels << levels;
    core.n = slice->n >> levels << levels;
    core.k = slice->k >> levels << levels;
    if (core.k < slice->k) {
        /* This fringe goes first: it passes over all of C, which is cheapest as its pages are first touched.
         */
        stc_slice deeper = core;
        deeper.k0 += core.k, deeper.k = slice->k - core.k;
        run_table(&deeper, 0, STC_ABC, team, scratch);
        core.beta = ONE;
    }
    run_table(&core, levels, slice->step->variant, team, scratch);
    if (!levels) return;

    stc_slice below = *slice, beside = *slice;
    below.m0 += core.m, below.m -= core.m;
    beside.n0 += core.n, beside.n -= core.n, beside.m = core.m;
    run_table(&below, 0, STC_ABC, team, scratch);
    run_table(&beside, 0, STC_ABC, team, scratch);
}
