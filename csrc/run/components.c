#include "run/components.h"

#include <string.h>

#include "engine/scatter.h"

enum { GLANCE = 24, LEAST_SAMPLE = 12, MOST_SAMPLE = 64 };
static const double SECONDS_PER_ENTRY = 20e-9, PROBE_SHARE = 0.01; /* of the step's time */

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

static bool is_zero(const char *entry, int type) {
    if (stc_real_type(type) == STC_FLOAT32)
        return ((const float *)entry)[0] == 0 && ((const float *)entry)[stc_is_complex(type)] == 0;
    return ((const double *)entry)[0] == 0 && ((const double *)entry)[stc_is_complex(type)] == 0;
}

/* The same indices in every call, so that results repeat. */
static int64_t pick(const stc_bundle *bundle, int operand, int number, uint64_t salt) {
    uint64_t bits = ((uint64_t)number + 1000 * salt) * 0x9e3779b97f4a7c15u;
    bits = (bits ^ bits >> 31) * 0xbf58476d1ce4e5b9u;
    return stc_offset(bundle, operand, (int64_t)((bits >> 11) % (uint64_t)bundle->size));
}

static bool shows_zeros(const stc_step *step, char *const data[2]) {
    int zeros = 0;
    for (int x = STC_A; x <= STC_B; x++)
        for (int i = 0; i < GLANCE; i++) {
            int64_t offset = pick(x == STC_A ? &step->m : &step->n, x, i, 1) + pick(&step->k, x, i, 2);
            zeros += is_zero(data[x] + offset + pick(&step->batch, x, i, 3), step->type[x]);
        }
    return zeros > 1;
}

double stc_probe(const stc_step *step, char *const data[2], double seconds) {
    if (!shows_zeros(step, data)) return 1;
    int side = MOST_SAMPLE;
    while (side > LEAST_SAMPLE && 2 * side * side * SECONDS_PER_ENTRY > PROBE_SHARE * seconds) side -= 4;
    int32_t parent[3 * MOST_SAMPLE], sizes[MOST_SAMPLE][3];
    uint8_t marks[3 * MOST_SAMPLE];
    stc_graph graph = {{0, side, 2 * side, 3 * side}, parent, marks};
    stc_clear_graph(&graph);
    for (int x = STC_A; x <= STC_B; x++) {
        int64_t depths[MOST_SAMPLE];
        for (int p = 0; p < side; p++) depths[p] = pick(&step->k, x, p, 4);
        for (int i = 0; i < side; i++) {
            const char *line = data[x] + pick(x == STC_A ? &step->m : &step->n, x, i, 5 + (uint64_t)x);
            line += pick(&step->batch, x, 0, 7);
            uint64_t found = 0;
            for (int p = 0; p < side; p++) found |= (uint64_t)!is_zero(line + depths[p], step->type[x]) << p;
            for (; found; found &= found - 1) {
                int32_t kept = x * side + i, depth = 2 * side + __builtin_ctzll(found);
                stc_join(&graph, kept, depth), marks[kept] = 1, marks[depth] |= (uint8_t)(1 << x);
            }
        }
    }
    return stc_measure_components(&graph, sizes) / (side * side * side);
}
