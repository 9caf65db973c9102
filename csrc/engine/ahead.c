#include "ahead.h"

typedef struct {
    int64_t row, rows, k0, k;
} window;

/* One of so many pieces of a block of A, cut across the grain of memory. */
static window piece_of(window block, const stc_sum *a, int64_t piece, int64_t pieces) {
    const bool along_k = stc_runs_along(a->cols, a->rows, STC_A);
    int64_t *start = along_k ? &block.row : &block.k0, *length = along_k ? &block.rows : &block.k;
    const int64_t before = *length * piece / pieces;
    *start += before, *length = *length * (piece + 1) / pieces - before;
    return block;
}

int64_t stc_list_wanted(const stc_turn *now, stc_scratch *mine, const stc_block *block, int64_t i,
                        int64_t tasks_left) {
    const stc_product *product = now->product;
    const int64_t pieces = stc_min(now->tasks_per_block, product->sum[STC_A].terms);
    if (tasks_left >= pieces) return 0;
    const bool *fetches = product->step->fetches;
    int64_t count = 0, n0 = now->n0, k0 = now->k0, shift[2] = {0, 0};
    /* The kernel fetches a line in each turn, which is four real steps of a tile. */
    int64_t room = stc_ceil_div(block->m, product->kernel->mr) * stc_ceil_div(block->n, product->kernel->nr) *
                   block->k / 3;
    bool new_a = true, new_b = false;
    if ((i += now->mc) >= product->m) {
        i = 0, new_b = !block->unpacked_b, k0 += now->kc;
        if (k0 >= product->k) k0 = 0, n0 += now->nc, new_a = product->m > now->mc || product->k > now->kc;
        if (n0 >= product->n) {
            n0 = 0, shift[STC_A] = product->next_entry[STC_A], shift[STC_B] = product->next_entry[STC_B];
            new_a = shift[STC_A], new_b = new_b && shift[STC_B];
        }
        if (!now->alone) return 0;
    }
    const int64_t k = stc_min(now->kc, product->k - k0);
    window next[2] = {{i, stc_min(now->mc, product->m - i), k0, k},
                      {n0, stc_min(now->pack_columns, product->n - n0), k0, k}};
    if (pieces > 1)
        next[STC_A] = piece_of(next[STC_A], &product->sum[STC_A], pieces - 1 - tasks_left, pieces);
    for (int x = STC_A; x <= STC_B; x++) {
        const window *at = &next[x];
        if (!fetches[x] || !(x == STC_A ? new_a : new_b) || !at->rows || !at->k) continue;
        const stc_view *view =
            stc_look_at(&mine->view[x], &product->sum[x], at->row, at->rows, at->k0, at->k);
        int64_t more = stc_list_lines(view, shift[x], mine->wanted + count, STC_MOST_WANTED - count);
        if (x == STC_A) mine->wanted_of_a = more;
        count += more,
            mine->fetched[x] = more && count <= stc_min(room, STC_MOST_WANTED - STC_MOST_WANTED / 8);
    }
    return count;
}

int64_t stc_next_block(const stc_turn *now, int operand, int64_t row, int64_t rows, int64_t first,
                       int64_t end) {
    const stc_product *product = now->product;
    const stc_sum *sum = &product->sum[operand];
    int64_t next_row = row + rows, next_k = now->k0, entry = 0;
    if (next_row >= end) next_row = first, next_k += now->kc;
    if (next_k >= product->k) next_row = end, next_k = 0;
    if (next_row >= (operand == STC_A ? product->m : product->n))
        next_row = 0, entry = product->next_entry[operand];
    const int64_t top = sum->term->row, left = sum->term->col;
    return entry + stc_offset(sum->rows, operand, top + next_row) -
           stc_offset(sum->rows, operand, top + row) + stc_offset(sum->cols, operand, left + next_k) -
           stc_offset(sum->cols, operand, left + now->k0);
}
