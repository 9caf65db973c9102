#include "strassen.h"

#include "engine.h"
#include "loops.h"
#include "tables.h"

static const stc_scalar ONE = {1, 0};

static stc_scalar times(stc_scalar x, stc_scalar y) {
    if (y.im == 0) return (stc_scalar){x.re * y.re, x.im * y.re};
    return (stc_scalar){x.re * y.re - x.im * y.im, x.re * y.im + x.im * y.re};
}

/* One side of a slice, cut into blocks of equal length. If they do not divide it, the last ones overlap. */
typedef struct {
    const stc_bundle *bundle;
    int64_t start, length, blocks, block_length;
} cut_side;

static cut_side cut(const stc_bundle *bundle, int64_t start, int64_t length, int64_t blocks) {
    return (cut_side){bundle, start, length, blocks, stc_ceil_div(length, blocks)};
}

static int64_t start_of(const cut_side *side, int64_t block) {
    if (block == side->blocks) return side->start + side->length;
    return side->start + stc_min(block * side->block_length, side->length - side->block_length);
}

/* What two blocks share belongs to the later one. */
static int64_t own_length(const cut_side *side, int64_t block) {
    return start_of(side, block + 1) - start_of(side, block);
}

/* Turns the numbers of a sum's blocks into their places. */
static void place_blocks(stc_sum *sum, const cut_side *rows, const cut_side *cols) {
    sum->rows = rows->bundle, sum->cols = cols->bundle;
    for (stc_summand *term = sum->term; term < sum->term + sum->terms; term++) {
        term->own_rows = own_length(rows, term->row), term->row = start_of(rows, term->row);
        term->own_cols = own_length(cols, term->col), term->col = start_of(cols, term->col);
    }
}

/* Beta applies at the first write to each block, so C needs no pass of its own. */
static void set_factors(stc_sum *c, const stc_slice *slice, uint64_t *written) {
    for (stc_summand *term = c->term; term < c->term + c->terms; term++) {
        const uint64_t block = 1ull << (term->row * STC_MAX_TERMS + term->col);
        term->weight = times(slice->alpha, term->weight);
        term->keep = *written & block ? ONE : slice->beta;
        *written |= block;
    }
}

void stc_run_packed(const stc_slice *slice, stc_team team, stc_scratch *scratch) {
    if (!slice->m || !slice->n || !slice->k) return;
    const stc_step *step = slice->step;
    const stc_table table = stc_table_of(step);
    const stc_sides cuts = stc_cuts(table);
    const cut_side m = cut(&step->m, slice->m0, slice->m, cuts.m),
                   n = cut(&step->n, slice->n0, slice->n, cuts.n),
                   k = cut(&step->k, slice->k0, slice->k, cuts.k);
    const cut_side *rows[3] = {&m, &n, &m}, *cols[3] = {&k, &k, &n};
    stc_product product;
    product.step = step, product.kernel = stc_product_kernel(step);
    product.next_entry = slice->next_entry, product.entries = slice->entries;
    product.m = m.block_length, product.n = n.block_length, product.k = k.block_length;
    uint64_t written = 0;
    for (int row = 0; row < stc_count_products(table); row++) {
        for (int x = STC_A; x <= STC_C; x++) {
            stc_sum *sum = &product.sum[x];
            sum->data = slice->data[x], sum->type = step->type[x];
            sum->scales[0] = step->scales[x == STC_B];
            sum->scales[1] = x == STC_C ? step->scales[STC_B] : NULL;
            stc_table_row(table, row, x, sum);
            if (x == STC_C) set_factors(sum, slice, &written);
            place_blocks(sum, rows[x], cols[x]);
        }
        stc_multiply(&product, team, scratch);
    }
}
