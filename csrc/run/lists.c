#include "run/lists.h"

#include "engine/scatter.h"

static const stc_bundle *side_of(const stc_step *step, int side) {
    return side == STC_ROWS ? &step->m : side == STC_COLUMNS ? &step->n : &step->k;
}

static bool has_side(int operand, int side) {
    return operand != (side == STC_ROWS ? STC_B : side == STC_COLUMNS ? STC_A : STC_C);
}

stc_lists stc_carve_lists(stc_arena *arena, const stc_step *whole, bool weighs) {
    stc_lists lists = {whole, stc_carve_graph(arena, whole->m.size, whole->n.size, whole->k.size, weighs)};
    lists.sizes = stc_carve(arena, whole->m.size * (int64_t)sizeof *lists.sizes);
    lists.starts = stc_carve(arena, whole->m.size * (int64_t)sizeof *lists.starts);
    for (int side = STC_ROWS; side <= STC_DEPTHS; side++)
        for (int x = STC_A; x <= STC_C; x++)
            if (has_side(x, side)) lists.offsets[side][x] = stc_carve(arena, side_of(whole, side)->size * 8);
    return lists;
}

static void sort_side(stc_lists *lists, int side) {
    enum { CHUNK = 512 };
    const stc_graph graph = lists->graph;
    const stc_bundle *bundle = side_of(lists->whole, side);
    int64_t *const *offsets = lists->offsets[side];
    const int one = side == STC_COLUMNS ? STC_B : STC_A, other = side == STC_DEPTHS ? STC_B : STC_C;
    for (int64_t end = bundle->size; end > 0; end -= CHUNK) {
        const int64_t start = stc_max(0, end - CHUNK);
        int64_t chunk[2][CHUNK];
        stc_scatter(bundle, one, start, end - start, chunk[0]);
        stc_scatter(bundle, other, start, end - start, chunk[1]);
        for (int64_t i = end - start - 1; i >= 0; i--) {
            const int64_t node = graph.first[side] + start + i, root = graph.parent[node];
            if (!stc_is_live(&graph, node) || root >= graph.first[STC_COLUMNS]) {
                if (side == STC_COLUMNS) offsets[STC_C][bundle->size - ++lists->unused_columns] = chunk[1][i];
                continue;
            }
            const int32_t place = --lists->starts[root][side];
            offsets[one][place] = chunk[0][i], offsets[other][place] = chunk[1][i];
        }
    }
}

/* Each block's lists are filled from their ends, which leaves their starts. */
void stc_sort_lists(stc_lists *lists) {
    int32_t end[3] = {0};
    lists->unused_columns = 0;
    for (int32_t root = 0; root < lists->whole->m.size; root++)
        for (int side = 0; side < 3 && lists->sizes[root][STC_ROWS]; side++)
            lists->starts[root][side] = end[side] += lists->sizes[root][side];
    for (int side = STC_ROWS; side <= STC_DEPTHS; side++) sort_side(lists, side);
}

void stc_narrow_to_block(stc_step *step, const stc_lists *lists, int32_t root) {
    stc_bundle *sides[3] = {&step->m, &step->n, &step->k};
    for (int side = STC_ROWS; side <= STC_DEPTHS; side++) {
        if (lists->sizes[root][side] == side_of(lists->whole, side)->size) continue;
        sides[side]->size = lists->sizes[root][side];
        for (int x = STC_A; x <= STC_C; x++)
            if (has_side(x, side))
                sides[side]->listed[x] = lists->offsets[side][x] + lists->starts[root][side];
    }
}
