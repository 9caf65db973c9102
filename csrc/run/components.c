#include "run/components.h"

#include <string.h>

stc_graph stc_carve_graph(stc_arena *arena, int64_t m, int64_t n, int64_t k, bool weighs) {
    stc_graph graph = {{0, m, m + n, m + n + k}};
    graph.parent = stc_carve(arena, graph.first[3] * (int64_t)sizeof *graph.parent);
    graph.marks = stc_carve(arena, graph.first[3]);
    if (weighs) graph.sums = stc_carve(arena, (m + n) * (int64_t)sizeof(double));
    if (weighs) graph.squares = stc_carve(arena, (m + n) * (int64_t)sizeof(double));
    return graph;
}

void stc_clear_graph(stc_graph *graph) {
    for (int32_t node = 0; node < graph->first[3]; node++) graph->parent[node] = node;
    memset(graph->marks, 0, (size_t)graph->first[3]);
    graph->edges[STC_A].count = graph->edges[STC_B].count = 0;
}

double stc_measure_components(stc_graph *graph, int32_t (*sizes)[3]) {
    int64_t rows = graph->first[STC_COLUMNS];
    memset(sizes, 0, (size_t)rows * sizeof *sizes);
    for (int side = STC_ROWS; side <= STC_DEPTHS; side++)
        for (int32_t node = (int32_t)graph->first[side]; node < graph->first[side + 1]; node++) {
            /* No parent comes after its child, so this one points at its root already. */
            const int32_t root = graph->parent[node] = graph->parent[graph->parent[node]];
            if (stc_is_live(graph, node) && root < rows) sizes[root][side]++;
        }
    double work = 0;
    for (int64_t root = 0; root < rows; root++)
        work += (double)sizes[root][0] * sizes[root][1] * sizes[root][2];
    return work;
}
