#include "panels.h"

#include <string.h>

#include "engine.h"

enum { CACHE_LINE = 64, LEAST_PAIRED_COLUMNS = 112 };

/* An extra cache line keeps panels of a power-of-two size out of each other's cache sets. A paired kernel
 * has its corrections there, as one more index of k. */
stc_panels stc_panels_of(const stc_step *step, const stc_kernel *kernel, int operand, int64_t k, char *data) {
    bool rotated = operand == STC_A && stc_is_complex(step->type[STC_C]) && !step->three_real;
    int64_t width = operand == STC_A ? kernel->mr : kernel->b_width;
    const int64_t step_bytes = width * kernel->element_bytes * (1 + rotated);
    const int64_t extra = step->paired ? stc_round_up(step_bytes, CACHE_LINE) : CACHE_LINE;
    return (stc_panels){data, width, k * step_bytes + extra, rotated};
}

int64_t stc_room_for(const stc_step *step, const stc_kernel *kernel, int operand) {
    const stc_panels panels = stc_panels_of(step, kernel, operand, step->kc, NULL);
    if (stc_is_in_place(step, operand)) return operand == STC_A ? panels.panel_bytes : 0;
    return stc_ceil_div(operand == STC_A ? step->mc : step->nc, panels.width) * panels.panel_bytes;
}

static stc_group group_of(const stc_product *product, int operand) {
    const stc_step *step = product->step;
    return (stc_group){product->entries, step->batch.axes->stride[operand],
                       stc_room_for(step, product->kernel, operand)};
}

static stc_panels wide_panels(const stc_kernel *kernel, int64_t k, char *data) {
    const int64_t width = kernel->nr * kernel->lanes;
    return (stc_panels){data, width, stc_round_up(width * (k + 1) * kernel->element_bytes, CACHE_LINE)};
}

int64_t stc_paired_columns(const stc_kernel *kernel) {
    return stc_round_up(LEAST_PAIRED_COLUMNS, kernel->nr * kernel->lanes);
}

int64_t stc_room_for_wide_b(const stc_step *step, const stc_kernel *kernel) {
    const stc_panels wide = wide_panels(kernel, step->kc, NULL);
    return stc_ceil_div(stc_min(step->nc, stc_paired_columns(kernel)), wide.width) * wide.panel_bytes;
}

/* A tile computes on columns that packing leaves out, whose old contents could raise a flag. */
static void clear_last_panel(const stc_panels *b, int64_t shift, int64_t columns, int lanes) {
    if (stc_round_up(columns, lanes) % b->width)
        memset(b->data + shift + columns / b->width * b->panel_bytes, 0, (size_t)b->panel_bytes);
}

/* Packs one column again, without the terms that have ended before it. */
static void repack_column(const stc_kernel *kernel, stc_view view, stc_panels panels, int64_t p) {
    for (stc_term *term = view.term; term < view.term + view.terms; term++) {
        term->col.start += p, term->col.offsets += p, term->col.count = 1;
        if (p >= term->depth) term->weight = (stc_scalar){0, 0};
    }
    panels.data += p * panels.width * kernel->element_bytes * (1 + panels.with_rotated);
    kernel->pack(&view, &panels);
}

void stc_pack_sum(const stc_kernel *kernel, const stc_view *view, const stc_panels *panels) {
    kernel->pack(view, panels);
    int64_t least = view->term->depth;
    for (int t = 1; t < view->terms; t++) least = stc_min(least, view->term[t].depth);
    for (int64_t p = stc_max(0, least); p < view->term->col.count; p++)
        repack_column(kernel, *view, *panels, p);
}

static void pack_paired(const stc_product *product, int operand, stc_scratch *scratch, stc_panels panels) {
    const stc_kernel *kernel = product->kernel;
    const stc_kernel *packer = stc_kernel_for(product->step->isa, stc_product_type(product->step));
    const stc_view *view = &scratch->view[operand];
    const int64_t rows = view->term->row.count, k = view->term->col.count;
    if (operand == STC_A) {
        stc_pack_sum(packer, view, &panels);
        kernel->pair_rows(&panels, rows, k, product->step->balance);
        return;
    }
    stc_panels wide = wide_panels(kernel, k, scratch->wide_b);
    wide.from_cache = panels.from_cache;
    clear_last_panel(&wide, 0, rows, kernel->lanes);
    stc_pack_sum(packer, view, &wide);
    kernel->pair_columns(&wide, &panels, rows, k);
}

void stc_pack_entries(const stc_product *product, int operand, stc_scratch *scratch, stc_panels panels) {
    if (product->step->paired) {
        pack_paired(product, operand, scratch, panels);
        return;
    }
    stc_view *view = &scratch->view[operand];
    const stc_group group = product->entries > 1 ? group_of(product, operand) : (stc_group){1};
    for (int64_t entry = 0; operand == STC_B && entry < group.entries; entry++)
        clear_last_panel(&panels, entry * group.room, view->term->row.count, product->kernel->lanes);
    if (group.entries > 1 && stc_is_interleaved(product->step, operand)) {
        product->kernel->pack_group(view, &panels, &group);
        return;
    }
    for (int64_t entry = 0; entry < group.entries; entry++) {
        if (entry) view->data += group.stride, panels.data += group.room;
        stc_pack_sum(product->kernel, view, &panels);
    }
}

bool stc_gathers_entries(const stc_step *step) {
    enum { LEAST_ENTRIES = 8, LEAST_LANES = 4 }; /* fewer are as soon stored one by one */
    if (step->group < LEAST_ENTRIES || step->unpacked_a) return false;
    const stc_kernel *kernel = stc_product_kernel(step);
    return step->batch.axes->stride[STC_C] == kernel->element_bytes && LEAST_LANES <= kernel->lanes &&
           kernel->lanes <= step->group;
}

int64_t stc_room_for_gathered(const stc_step *step, const stc_kernel *kernel) {
    return stc_dense_rows(kernel, step->mc) * STC_SHARED_LINE_COLUMNS * kernel->element_bytes + CACHE_LINE;
}

void stc_multiply_entries(const stc_product *product, stc_block *block, stc_scratch *scratch) {
    const stc_kernel *kernel = product->kernel;
    stc_view *view = scratch->view;
    if (product->entries == 1) {
        kernel->multiply(block);
        return;
    }
    const bool gathers = block->c == &scratch->gathered;
    const stc_group a = group_of(product, STC_A), b = group_of(product, STC_B);
    const stc_group c = {product->entries, product->step->batch.axes->stride[STC_C],
                         stc_room_for_gathered(product->step, kernel)};
    char **a_data = block->unpacked_a ? &view[STC_A].data : &block->a.data;
    char **b_data = block->unpacked_b ? &view[STC_B].data : &block->b.data;
    char **c_data = gathers ? &scratch->gathered.data : &view[STC_C].data;
    const int64_t a_step = block->unpacked_a ? a.stride : a.room,
                  b_step = block->unpacked_b ? b.stride : b.room, c_step = gathers ? c.room : c.stride;
    const int64_t next_block = block->next_block, stride = block->unpacked_a ? a.stride : b.stride;
    for (int64_t entry = 0; entry < product->entries; entry++) {
        block->next_block = entry + 1 < product->entries ? stride : next_block - entry * stride;
        if (entry) *a_data += a_step, *b_data += b_step, *c_data += c_step;
        kernel->multiply(block);
    }
    if (gathers) *c_data = scratch->dense[STC_C], kernel->unpack_group(&view[STC_C], &scratch->gathered, &c);
}
