#include "panels.h"

#include <string.h>

#include "engine.h"

enum { CACHE_LINE = 64 };

/* An extra cache line keeps panels of a power-of-two size out of each other's cache sets. */
stc_panels stc_panels_of(const stc_step *step, const stc_kernel *kernel, int operand, int64_t k, char *data) {
    bool rotated = operand == STC_A && stc_is_complex(step->type[STC_C]) && !step->three_real;
    int64_t width = operand == STC_A ? kernel->mr : kernel->b_width;
    return (stc_panels){data, width, width * k * kernel->element_bytes * (1 + rotated) + CACHE_LINE, rotated};
}

int64_t stc_room_for(const stc_step *step, const stc_kernel *kernel, int operand) {
    const stc_panels panels = stc_panels_of(step, kernel, operand, step->kc, NULL);
    if (operand == STC_A ? step->unpacked_a : step->unpacked_b)
        return operand == STC_A ? panels.panel_bytes : 0;
    return stc_ceil_div(operand == STC_A ? step->mc : step->nc, panels.width) * panels.panel_bytes;
}

static stc_group group_of(const stc_product *product, int operand) {
    const stc_step *step = product->step;
    return (stc_group){product->entries, step->batch.axes->stride[operand],
                       stc_room_for(step, product->kernel, operand)};
}

void stc_pack_entries(const stc_product *product, int operand, stc_view *view, stc_panels panels) {
    const stc_group group = product->entries > 1 ? group_of(product, operand) : (stc_group){1};
    const int64_t rows = view->term->row.count;
    /* A tile computes on columns that packing leaves out, whose old contents could raise a flag. */
    if (operand == STC_B && stc_round_up(rows, product->kernel->lanes) % panels.width)
        for (int64_t entry = 0; entry < group.entries; entry++)
            memset(panels.data + entry * group.room + rows / panels.width * panels.panel_bytes, 0,
                   (size_t)panels.panel_bytes);
    if (group.entries > 1 && stc_is_interleaved(product->step, operand)) {
        product->kernel->pack_group(view, &panels, &group);
        return;
    }
    for (int64_t entry = 0; entry < group.entries; entry++) {
        if (entry) view->data += group.stride, panels.data += group.room;
        product->kernel->pack(view, &panels);
    }
}

bool stc_gathers_tiles(const stc_step *step) {
    enum { LEAST_ENTRIES = 16, LEAST_LANES = 4 }; /* fewer are as soon stored one by one */
    return step->group >= LEAST_ENTRIES && !step->unpacked_a && !step->unpacked_b &&
           step->batch.axes->stride[STC_C] == stc_type_bytes(step->type[STC_C]) &&
           stc_product_kernel(step)->lanes >= LEAST_LANES;
}

int64_t stc_room_for_tiles(const stc_step *step, const stc_kernel *kernel) {
    return stc_round_up(step->mc, kernel->mr) * STC_SHARED_LINE_COLUMNS * kernel->element_bytes + CACHE_LINE;
}

void stc_multiply_entries(const stc_product *product, stc_block *block, stc_scratch *scratch) {
    const stc_kernel *kernel = product->kernel;
    stc_view *view = scratch->view;
    if (product->entries == 1) {
        kernel->multiply(block);
        return;
    }
    const bool gathers = stc_gathers_tiles(product->step);
    const stc_group a = group_of(product, STC_A), b = group_of(product, STC_B);
    const stc_group c = {product->entries, product->step->batch.axes->stride[STC_C],
                         stc_room_for_tiles(product->step, kernel)};
    if (gathers) block->c = NULL, block->stored = scratch->packed[STC_C];
    char **a_data = block->unpacked_a ? &view[STC_A].data : &block->a.data;
    char **b_data = block->unpacked_b ? &view[STC_B].data : &block->b.data;
    char **c_data = gathers ? &block->stored : &view[STC_C].data;
    const int64_t a_step = block->unpacked_a ? a.stride : a.room,
                  b_step = block->unpacked_b ? b.stride : b.room, c_step = gathers ? c.room : c.stride;
    const int64_t next_block = block->next_block, stride = block->unpacked_a ? a.stride : b.stride;
    for (int64_t entry = 0; entry < product->entries; entry++) {
        block->next_block = entry + 1 < product->entries ? stride : next_block - entry * stride;
        if (entry) *a_data += a_step, *b_data += b_step, *c_data += c_step;
        kernel->multiply(block);
    }
    if (gathers) kernel->unpack_group(&view[STC_C], scratch->packed[STC_C], &c);
}
