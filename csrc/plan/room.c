#include "plan/room.h"

#include "system/basics.h"

enum { MOST_GAPS = 64 }; /* beyond which the smallest is forgotten, so that planning stays linear */

typedef struct {
    int64_t start, end;
} gap;

typedef struct {
    const int64_t *bytes;
    int64_t *offsets;
    int first; /* the number of the first intermediate */
    gap gaps[MOST_GAPS + 1];
    int count;
    int64_t top, peak; /* all from `top` on is free */
} room;

static int64_t size_of(const room *all, int tensor) {
    return stc_round_up(all->bytes[tensor - all->first], 64);
}

static int smallest_gap(const room *all, int64_t least) {
    int best = -1;
    for (int g = 0; g < all->count; g++) {
        int64_t size = all->gaps[g].end - all->gaps[g].start;
        if (size >= least && (best < 0 || size < all->gaps[best].end - all->gaps[best].start)) best = g;
    }
    return best;
}

static void take(room *all, int tensor) {
    if (tensor < all->first) return;
    int best = smallest_gap(all, size_of(all, tensor));
    int64_t *from = best < 0 ? &all->top : &all->gaps[best].start;
    all->offsets[tensor - all->first] = *from;
    *from += size_of(all, tensor);
    all->peak = stc_max(all->peak, all->top);
    if (best >= 0 && *from == all->gaps[best].end) all->gaps[best] = all->gaps[--all->count];
}

static void give_back(room *all, int tensor) {
    if (tensor < all->first) return;
    int64_t start = all->offsets[tensor - all->first];
    gap freed = {start, start + size_of(all, tensor)};
    for (int g = all->count - 1; g >= 0; g--) {
        if (all->gaps[g].end != freed.start && all->gaps[g].start != freed.end) continue;
        freed = (gap){stc_min(freed.start, all->gaps[g].start), stc_max(freed.end, all->gaps[g].end)};
        all->gaps[g] = all->gaps[--all->count];
    }
    if (freed.end == all->top)
        all->top = freed.start;
    else
        all->gaps[all->count++] = freed;
    if (all->count <= MOST_GAPS) return;
    int smallest = smallest_gap(all, 0);
    all->gaps[smallest] = all->gaps[--all->count];
}

/* Gives back a node's operands: those made from node `first` on, or else those made before it. */
static void give_inputs_back(room *all, const stc_node *node, const stc_node *first, bool inner) {
    for (int x = STC_A; x <= STC_B; x++) {
        bool made_inside = node != first && node->tensor[x] >= first->tensor[STC_C];
        if (made_inside == inner && (x == STC_A || node->tensor[x] != node->tensor[STC_A]))
            give_back(all, node->tensor[x]);
    }
}

int64_t stc_place_intermediates(const stc_plan *plan, const int64_t *bytes, int64_t *offsets) {
    room all;
    all.bytes = bytes, all.offsets = offsets, all.first = plan->operands + 1;
    all.count = 0, all.top = all.peak = 0;
    for (const stc_node *first = plan->nodes, *last; first < plan->nodes + plan->node_count;
         first = last + 1) {
        /* What enters or leaves a loop lives through all of it. */
        last = first->loop ? first + first->loop->nodes - 1 : first;
        take(&all, last->tensor[STC_C]);
        for (const stc_node *node = first; node <= last; node++) {
            if (node < last) take(&all, node->tensor[STC_C]);
            if (all.peak >> 61) return -1;
            give_inputs_back(&all, node, first, true);
        }
        for (const stc_node *node = first; node <= last; node++) give_inputs_back(&all, node, first, false);
    }
    return all.peak;
}
