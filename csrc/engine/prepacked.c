#include "prepacked.h"

#include "engine.h"
#include "panels.h"

static const stc_scalar ONE = {1, 0};

void stc_carve_prepacked(const stc_step *step, stc_arena *arena, stc_scratch *scratch) {
    const stc_kernel *kernel = stc_product_kernel(step);
    const int type = step->type[STC_C];
    const int64_t mc = stc_dense_rows(kernel, step->mc);
    const int64_t rows[3] = {mc, step->nc, mc}, cols[3] = {step->kc, step->kc, step->nc};
    for (int x = STC_A; x <= STC_C; x++) {
        scratch->view[x].term->row = stc_carve_line(arena, rows[x], x, kernel->lanes, type);
        scratch->view[x].term->col = stc_carve_line(arena, cols[x], x, 0, type);
        scratch->view[x].fetches_far = step->fetches_far, scratch->view[x].intel_memory = step->intel_memory;
    }
    scratch->gathered.term->row = stc_carve_line(arena, mc, STC_C, kernel->lanes, type);
    scratch->gathered.term->col = stc_carve_line(arena, step->nc, STC_C, 0, type);
    scratch->dense[STC_C] = stc_carve(arena, mc * step->nc * kernel->element_bytes);
}

void stc_set_prepacked_depth(stc_step *step, int64_t l2) {
    const stc_kernel *kernel = stc_product_kernel(step);
    const int64_t parts = 1 + stc_is_complex(step->type[STC_C]);
    const int64_t column_bytes = stc_round_up(step->m.size, kernel->lanes) * kernel->element_bytes * parts;
    step->kc = stc_even_piece(step->k.size, stc_min(STC_MAX_KC, stc_max(1, l2 / 3 / column_bytes)), 1, 1);
}

static int64_t block_bytes(const stc_step *step) {
    const stc_panels panels = stc_panels_of(step, stc_product_kernel(step), STC_A, step->kc, NULL);
    return stc_ceil_div(step->m.size, panels.width) * panels.panel_bytes;
}

int64_t stc_prepacked_bytes(const stc_step *step) {
    return stc_ceil_div(step->k.size, step->kc) * block_bytes(step);
}

static stc_panels panels_from(const stc_step *step, char *packed, int64_t k0) {
    return stc_panels_of(step, stc_product_kernel(step), STC_A, stc_min(step->kc, step->k.size - k0),
                         packed + k0 / step->kc * block_bytes(step));
}

static stc_sum matrix(char *data, int type, const stc_bundle *rows, const stc_bundle *cols) {
    return (stc_sum){data, type, 1, rows, cols, {{0, 0, rows->size, cols->size, ONE}}};
}

void stc_prepack(const stc_step *step, char *a, char *packed, int64_t k0, stc_scratch *scratch) {
    const stc_kernel *kernel = stc_product_kernel(step);
    const stc_sum sum = matrix(a, step->type[STC_A], &step->m, &step->k);
    const int64_t k = stc_min(step->kc, step->k.size - k0);
    stc_panels panels = panels_from(step, packed, k0);
    panels.from_cache = true; /* the search has just read it */
    kernel->pack(stc_look_at(&scratch->view[STC_A], &sum, 0, step->m.size, k0, k), &panels);
}

void stc_multiply_prepacked(const stc_step *step, const stc_bundle *columns, char *const data[3],
                            stc_scalar alpha, stc_scratch *scratch) {
    const stc_kernel *kernel = stc_product_kernel(step);
    const int type = step->type[STC_C];
    const int64_t m = stc_round_up(step->m.size, kernel->lanes), n = columns->size;
    const stc_product product = {step, kernel};
    const stc_sum b = matrix(data[STC_B], type, columns, &step->k);
    stc_sum sums = stc_dense_sum(&product, scratch, STC_C, step->mc, step->nc);
    scratch->view[STC_B].term->row.bundle = scratch->view[STC_C].term->col.bundle = NULL; /* a new list */
    const int64_t unwanted = 0;
    for (int64_t k0 = 0; k0 < step->k.size; k0 += step->kc) {
        const int64_t k = stc_min(step->kc, step->k.size - k0);
        sums.term->keep.re = k0 > 0;
        stc_block block = {m, n, k, panels_from(step, data[STC_A], k0), .skew = -n, .has_b_near = true};
        block.unpacked_b = stc_look_at(&scratch->view[STC_B], &b, 0, n, k0, k);
        block.c = stc_look_at(&scratch->gathered, &sums, 0, m, 0, n);
        block.wanted = &unwanted, block.wanted_count = 1;
        kernel->multiply(&block);
    }
    stc_sum c = matrix(data[STC_C], type, &step->m, columns);
    c.term->weight = alpha;
    kernel->unpack(stc_look_at(&scratch->view[STC_C], &c, 0, step->m.size, 0, n),
                   &(stc_panels){sums.data, stc_dense_rows(kernel, step->mc)});
}
