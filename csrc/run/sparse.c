#include "run/sparse.h"

#include <math.h>
#include <string.h>

#include "engine/scatter.h"

enum {
    ROOM_PER_INDEX = 32,
    POLLED_DEPTHS = 64, /* between two looks at the clock */
};

int64_t stc_sparse_room(const stc_step *step, int operand) {
    return stc_min(INT32_MAX,
                   ROOM_PER_INDEX * ((operand == STC_A ? &step->m : &step->n)->size + step->k.size));
}

stc_sparse stc_carve_sparse(stc_arena *arena, const stc_step *step, stc_graph *graph) {
    stc_sparse sparse;
    for (int x = STC_A; x <= STC_B; x++) {
        const int64_t room = stc_sparse_room(step, x);
        graph->edges[x] = (stc_edges){stc_carve(arena, room * (int64_t)sizeof(stc_edge)), room};
        sparse.starts[x] = stc_carve(arena, (step->k.size + 2) * (int64_t)sizeof(int32_t));
        sparse.kept[x] = stc_carve(arena, room * (int64_t)sizeof(int32_t));
    }
    return sparse;
}

double stc_sort_by_depth(const stc_sparse *sparse, const stc_graph *graph) {
    const int64_t first = graph->first[STC_DEPTHS], depths = graph->first[3] - first;
    for (int x = STC_A; x <= STC_B; x++) {
        const stc_edges edges = graph->edges[x];
        if (edges.count > edges.room) return INFINITY;
        int32_t *next = sparse->starts[x] + 1; /* which ends up as the start of the depth after */
        memset(sparse->starts[x], 0, (size_t)(depths + 2) * sizeof *next);
        for (const stc_edge *e = edges.at; e < edges.at + edges.count; e++) next[e->depth - first + 1]++;
        for (int64_t p = 1; p <= depths; p++) next[p] += next[p - 1];
        for (const stc_edge *e = edges.at; e < edges.at + edges.count; e++)
            sparse->kept[x][next[e->depth - first]++] = e->kept - (int32_t)graph->first[x];
    }
    double products = 0;
    for (int32_t *a = sparse->starts[STC_A], *b = sparse->starts[STC_B], *end = a + depths; a < end; a++, b++)
        products += (double)(a[1] - a[0]) * (b[1] - b[0]);
    return products;
}

static inline stc_scalar read_entry(const char *at, int type) {
    const bool has_parts = stc_is_complex(type);
    if (stc_real_type(type) == STC_FLOAT32)
        return (stc_scalar){*(const float *)at, has_parts ? ((const float *)at)[1] : 0};
    return (stc_scalar){*(const double *)at, has_parts ? ((const double *)at)[1] : 0};
}

static inline void add_to_entry(char *at, int type, stc_scalar x) {
    for (int part = 0; part <= stc_is_complex(type); part++)
        if (stc_real_type(type) == STC_FLOAT32)
            ((float *)at)[part] += (float)(part ? x.im : x.re);
        else
            ((double *)at)[part] += part ? x.im : x.re;
}

/* A real factor leaves the parts apart, as in the kernels. */
static inline stc_scalar times(stc_scalar x, stc_scalar y, bool is_y_real) {
    if (is_y_real) return (stc_scalar){x.re * y.re, x.im * y.re};
    return (stc_scalar){x.re * y.re - x.im * y.im, x.re * y.im + x.im * y.re};
}

typedef struct {
    const stc_job *job;
    const stc_sparse *sparse;
    const stc_lists *lists;
} sparse_job;

/* Every entry of C is summed in the order of k, which keeps a real Gram product symmetric. */
static inline __attribute__((always_inline)) void add_depth(int type, const sparse_job *all,
                                                            char *const data[3], int64_t p) {
    enum { CHUNK = 64 };
    int64_t *const(*offsets)[3] = all->lists->offsets;
    const int *types = all->lists->whole->type;
    const stc_sparse sparse = *all->sparse;
    const stc_scalar alpha = all->job->alpha;
    const char *a = data[STC_A] + offsets[STC_DEPTHS][STC_A][p],
               *b = data[STC_B] + offsets[STC_DEPTHS][STC_B][p];
    for (int32_t first = sparse.starts[STC_A][p], end = sparse.starts[STC_A][p + 1]; first < end;
         first += CHUNK) {
        const int count = (int)stc_min(CHUNK, end - first);
        stc_scalar x[CHUNK];
        int64_t rows[CHUNK];
        for (int i = 0; i < count; i++) {
            const int32_t row = sparse.kept[STC_A][first + i];
            x[i] = read_entry(a + offsets[STC_ROWS][STC_A][row], types[STC_A]);
            rows[i] = offsets[STC_ROWS][STC_C][row];
        }
        for (int32_t j = sparse.starts[STC_B][p]; j < sparse.starts[STC_B][p + 1]; j++) {
            const int32_t column = sparse.kept[STC_B][j];
            const stc_scalar y = read_entry(b + offsets[STC_COLUMNS][STC_B][column], types[STC_B]);
            char *c = data[STC_C] + offsets[STC_COLUMNS][STC_C][column];
            const bool is_real = !stc_is_complex(type);
            for (int i = 0; i < count; i++)
                add_to_entry(c + rows[i], type,
                             times(times(x[i], y, is_real), alpha, is_real || alpha.im == 0));
        }
    }
}

static void entry_task(void *context, int64_t entry, int thread) {
    const sparse_job *all = context;
    const stc_step *step = all->lists->whole;
    char *data[3];
    for (int x = STC_A; x <= STC_C; x++) data[x] = all->job->data[x] + stc_offset(&step->batch, x, entry);
    for (int64_t p = 0; p < step->k.size && (p % POLLED_DEPTHS || !stc_stopped(all->job->watch)); p++)
        if (step->type[STC_C] == STC_FLOAT32)
            add_depth(STC_FLOAT32, all, data, p);
        else if (step->type[STC_C] == STC_FLOAT64)
            add_depth(STC_FLOAT64, all, data, p);
        else if (step->type[STC_C] == STC_COMPLEX64)
            add_depth(STC_COMPLEX64, all, data, p);
        else
            add_depth(STC_COMPLEX128, all, data, p);
}

void stc_add_sparse(const stc_job *job, const stc_sparse *sparse, const stc_lists *lists) {
    const stc_step *step = lists->whole;
    const stc_bundle *sides[3] = {&step->m, &step->n, &step->k};
    for (int side = STC_ROWS; side <= STC_DEPTHS; side++)
        for (int x = STC_A; x <= STC_C; x++)
            if (lists->offsets[side][x])
                stc_scatter(sides[side], x, 0, sides[side]->size, lists->offsets[side][x]);
    stc_parallel((stc_team){step->threads, job->watch}, step->batch.size, entry_task,
                 &(sparse_job){job, sparse, lists});
}
