#include "strassen.h"

#include "engine.h"
#include "tables.h"

static const stc_scalar ONE = {1, 0};

static stc_scalar times(stc_scalar x, stc_scalar y) {
    if (y.im == 0) return (stc_scalar){x.re * y.re, x.im * y.re};
    return (stc_scalar){x.re * y.re - x.im * y.im, x.re * y.im + x.im * y.re};
}

/* Runs every row of a table on a slice whose sizes the table's blocks divide. */
static void run_table(const stc_slice *slice, stc_table table, int variant, stc_team team,
                      stc_scratch *scratch) {
    if (!slice->m || !slice->n || !slice->k) return;
    const stc_step *step = slice->step;
    stc_product product;
    product.step = step, product.kernel = stc_product_kernel(step), product.variant = variant;
    product.next_entry = slice->next_entry, product.entries = slice->entries;
    const stc_sides cuts = stc_cuts(table);
    product.m = slice->m / cuts.m, product.n = slice->n / cuts.n, product.k = slice->k / cuts.k;
    const struct {
        const stc_bundle *bundle;
        int64_t start, block;
    } m = {&step->m, slice->m0, product.m}, n = {&step->n, slice->n0, product.n},
      k = {&step->k, slice->k0, product.k}, rows[3] = {m, n, m}, cols[3] = {k, k, n};

    const bool is_scaled = table.levels || step->paired; /* a classical fringe needs no scales */
    uint64_t written = 0; /* blocks of C: beta applies at the first write, so C needs no pass of its own */
    for (int row = 0; row < stc_count_products(table); row++) {
        for (int x = STC_A; x <= STC_C; x++) {
            stc_sum *sum = &product.sum[x];
            sum->data = slice->data[x], sum->type = step->type[x];
            sum->rows = rows[x].bundle, sum->cols = cols[x].bundle;
            sum->scales[0] = is_scaled ? step->scales[x == STC_B] : NULL;
            sum->scales[1] = is_scaled && x == STC_C ? step->scales[STC_B] : NULL;
            stc_table_row(table, row, x, sum);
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

/* The table takes the largest core that divides evenly, and the three fringes run classically. */
void stc_run_packed(const stc_slice *slice, stc_team team, stc_scratch *scratch) {
    const stc_table table = stc_table_of(slice->step), classical = {.three_real = table.three_real};
    const stc_sides cuts = stc_cuts(table);
    stc_slice core = *slice;
    core.m -= core.m % cuts.m, core.n -= core.n % cuts.n, core.k -= core.k % cuts.k;
    if (core.k < slice->k) {
        /* This fringe goes first: it passes over all of C, which is cheapest as its pages are first touched.
         */
        stc_slice deeper = core;
        deeper.k0 += core.k, deeper.k = slice->k - core.k;
        run_table(&deeper, classical, STC_ABC, team, scratch);
        core.beta = ONE;
    }
    run_table(&core, table, slice->step->variant, team, scratch);
    if (!table.levels) return;

    stc_slice below = *slice, beside = *slice;
    below.m0 += core.m, below.m -= core.m;
    beside.n0 += core.n, beside.n -= core.n, beside.m = core.m;
    run_table(&below, classical, STC_ABC, team, scratch);
    run_table(&beside, classical, STC_ABC, team, scratch);
}
