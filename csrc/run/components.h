/* The connected components of a product's non-zero pattern. Its nodes are the indices of m, of n and of k,
 * in that order, and a non-zero entry of A or B joins its two. */
#pragma once
#include "engine/engine.h"
#include "system/workspace.h"

/* One non-zero, by its two nodes. */
typedef struct {
    int32_t kept, depth;
} stc_edge;

/* Those of one operand. The count passes the room if they did not fit. */
typedef struct {
    stc_edge *at;
    int64_t room, count;
} stc_edges;

typedef struct {
    int64_t first[4]; /* node of m, n and k, and the count of all */
    int32_t *parent;
    uint8_t *marks;         /* a bit for each operand in which the node has a non-zero */
    double *sums, *squares; /* of the magnitudes in each row and column, for the guard; may be NULL */
    stc_edges edges[2];     /* mostly with no room */
} stc_graph;

enum { STC_ROWS, STC_COLUMNS, STC_DEPTHS };
#define STC_NEARLY_ALL                                                                                       \
    0.8 /* of both sides of an operand: if one component takes as much, the search ends                      \
         */

stc_graph stc_carve_graph(stc_arena *arena, int64_t m, int64_t n, int64_t k, bool weighs);
void stc_clear_graph(stc_graph *graph);

static inline int32_t stc_root(stc_graph *graph, int32_t node) {
    int32_t *parent = graph->parent;
    while (parent[node] != node) node = parent[node] = parent[parent[node]];
    return node;
}

/* Returns the root of both. */
static inline int32_t stc_join(stc_graph *graph, int32_t x, int32_t y) {
    x = stc_root(graph, x), y = stc_root(graph, y);
    return x < y ? (graph->parent[y] = x) : (graph->parent[x] = y);
}

/* Whether a node takes part: an index of k needs a non-zero in both operands. */
static inline bool stc_is_live(const stc_graph *graph, int64_t node) {
    return node < graph->first[STC_DEPTHS] ? graph->marks[node] : graph->marks[node] == 3;
}

/* Fills in how many live rows, columns and depths each root has. Every root that has all three is a row, so
 * `sizes` has an entry for each row. Leaves each node's root as its parent. Returns the multiplications that
 * are left. */
double stc_measure_components(stc_graph *graph, int32_t (*sizes)[3]);

int64_t stc_pattern_bytes(const stc_step *step, bool weighs);

/* Reads both operands, with the patterns of a batch laid over each other. False if an entry is not finite,
 * or, unless `thorough`, as soon as one component is seen to take nearly all. The same pass fills in the
 * graph's sums and edges, if it has room for them. B may be NULL in a thorough search. */
bool stc_read_pattern(const stc_step *step, char *const data[2], stc_graph *graph, char *memory,
                      bool thorough, stc_watch *watch);
