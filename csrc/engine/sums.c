#include "sums.h"

static void add_term(stc_view *view, const stc_sum *sum, const stc_summand *block, int64_t row, int64_t rows,
                     int64_t col, int64_t cols) {
    stc_term *term = &view->term[view->terms++];
    term->row.element_bytes = stc_type_bytes(sum->type);
    stc_line_set(&term->row, sum->rows, block->row + row, rows);
    stc_line_set(&term->col, sum->cols, block->col + col, cols);
    term->weight = block->weight, term->keep = block->keep, term->depth = block->own_cols - col;
    term->scales[0] = sum->scales[0] ? sum->scales[0] + term->row.start * term->row.element_bytes : NULL;
    term->scales[1] = sum->scales[1] ? sum->scales[1] + term->col.start * term->row.element_bytes : NULL;
}

const stc_view *stc_look_at(stc_view *view, const stc_sum *sum, int64_t row, int64_t rows, int64_t col,
                            int64_t cols) {
    view->data = sum->data, view->type = sum->type, view->terms = 0;
    for (int t = 0; t < sum->terms; t++) add_term(view, sum, &sum->term[t], row, rows, col, cols);
    return view;
}

const stc_view *stc_look_at_own(stc_view *view, const stc_sum *sum, int64_t row, int64_t rows, int64_t col,
                                int64_t cols) {
    view->data = sum->data, view->type = sum->type, view->terms = 0;
    for (const stc_summand *block = sum->term; block < sum->term + sum->terms; block++)
        if (row < block->own_rows && col < block->own_cols)
            add_term(view, sum, block, row, stc_min(rows, block->own_rows - row), col,
                     stc_min(cols, block->own_cols - col));
    return view;
}
