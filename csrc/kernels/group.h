/* Moves the same block of several batch entries that share cache lines or pages, in one pass over memory. */
enum { GROUP_MOVES = 4 }; /* that go side by side, and that fetching runs ahead by */

/* One column of every entry, if those are neighbours. The last square or slab overlaps the one before. */
INLINE void transpose_entries(int width, const char *const *rows, int64_t offset, char *to,
                              const stc_panels *panels, const stc_group *group) {
    for (int64_t next = 0; next < group->entries; next += width) {
        const int64_t entry = stc_min(next, group->entries - width), from = offset + entry * ELEMENT_BYTES;
        if (width == LANES)
            put_square(SAME_TYPE, 0, NULL, rows, from, to + entry * group->room, group->room, panels);
        else
            put_slab(rows, from, to + entry * group->room, group->room, panels);
    }
}

/* The same for entries with a stride of two. */
INLINE void transpose_spaced_entries(const char *const *rows, int64_t offset, char *to,
                                     const stc_panels *panels, const stc_group *group) {
    for (int64_t next = 0; next < group->entries; next += LANES) {
        const int64_t entry = stc_min(next, group->entries - LANES);
        vec square[LANES];
        UNROLL for (int j = 0; j < LANES; j++)
            square[j] = load_every_second(rows[j] + offset + 2 * entry * ELEMENT_BYTES);
        put_transposed(square, to + entry * group->room, group->room, panels);
    }
}

/* One move on a block of rows, for every entry. */
INLINE void move_entries(move now, const stc_view *view, const char *const *rows, int64_t i, char *to,
                         const stc_panels *panels, const stc_group *group) {
    const stc_line *row = &view->term->row;
    const int64_t offset = view->term->col.offsets[now.first], step = column_bytes(panels);
    const uint32_t runs = row->runs[i / LANES];
    const bool are_adjacent = group->stride == ELEMENT_BYTES && now.width == 1;
    to += now.first * step;
    if (are_adjacent && group->entries >= LANES)
        transpose_entries(LANES, rows, offset, to, panels, group);
    else if (HAS_SLABS && are_adjacent && group->entries >= PIECE_LANES)
        transpose_entries(PIECE_LANES, rows, offset, to, panels, group);
    else if (LANES > 1 && group->stride == 2 * ELEMENT_BYTES && now.width == 1 && group->entries >= LANES)
        transpose_spaced_entries(rows, offset, to, panels, group);
    else
        for (int64_t entry = 0, from = offset; entry < group->entries;
             entry++, from += group->stride, to += group->room)
            if (now.width > 1)
                put_square(SAME_TYPE, 0, NULL, rows, from, to, step, panels);
            else
                put(to, runs == REGULAR ? load(rows[0] + from) : load_across(rows, from), panels);
}

/* Some rows of one column, from the entries' matrices to C. If it `overlaps`, C takes the product as it is,
 * and the last square overlaps the one before. */
INLINE void weave_rows(bool overlaps, int rows, const char *from, char *column, const int64_t *offsets,
                       const stc_group *group, const stc_term *term) {
    for (int64_t next = 0; next < group->entries; next += LANES) {
        const int64_t first = overlaps ? stc_min(next, group->entries - LANES) : next;
        const int count = overlaps ? LANES : (int)stc_min(LANES, group->entries - first);
        vec square[LANES];
        UNROLL for (int e = 0; e < LANES; e++)
            square[e] = load(from + (first + stc_min(e, count - 1)) * group->room);
        transpose(LANES, square);
        UNROLL for (int r = 0; r < LANES; r++) {
            if (r >= rows) continue;
            char *to = column + offsets[r] + first * ELEMENT_BYTES;
            prefetch_to_write(column + first * ELEMENT_BYTES, offsets[r + LANES]);
            vec x = overlaps ? square[r] : scale(square[r], term->weight);
            if (!overlaps && !is_zero(term->keep)) x += scale(load_spaced(to, 1, count), term->keep);
            count == LANES ? store(to, x) : store_first(to, x, count);
        }
    }
}

/* The way back, from a dense matrix for each entry to a C in which the entries are neighbours. */
static void unpack_group(const stc_view *c, const stc_view *gathered, const stc_group *given) {
    const stc_term term = *c->term; /* a store could be taken to change the originals */
    const stc_group group = *given;
    const bool as_is = term.weight.re == 1 && term.weight.im == 0 && is_zero(term.keep);
    for (int64_t j = 0; j < term.col.count; j++) {
        const char *from = gathered->data + gathered->term->col.offsets[j];
        char *column = c->data + term.col.offsets[j];
        for (int64_t i = 0; i < term.row.count; i += LANES, from += VECTOR_BYTES) {
            const int rows = (int)stc_min(LANES, term.row.count - i);
            if (as_is && group.entries >= LANES)
                weave_rows(true, rows, from, column, term.row.offsets + i, &group, &term);
            else
                weave_rows(false, rows, from, column, term.row.offsets + i, &group, &term);
        }
    }
}

/* Each cache line that a move on a block of rows will read, once. */
INLINE void fetch_entries(bool is_far, const char *column, const int64_t *rows, const stc_group *group) {
    const bool share_lines = llabs(rows[LANES - 1] - rows[0]) < 64;
    for (int64_t at = 0; at < group->entries * group->stride; at += stc_max(64, group->stride)) {
        prefetch_stream(is_far, column, rows[0] + at);
        if (share_lines) continue;
        UNROLL for (int j = 1; j < LANES; j++)
            prefetch_stream(is_far, column, rows[j] + at);
    }
}

static void pack_group(const stc_view *view, const stc_panels *given, const stc_group *given_group) {
    const stc_panels panels = *given;
    const stc_group group = *given_group;
    const stc_line *row = &view->term->row, *col = &view->term->col;
    move moves[STC_MAX_KC];
    const int count = cover_columns(view, 1, false, moves);
    /* Where memory runs down the columns, a few of them are read side by side. */
    const bool along_rows =
        stc_least_stride(col->bundle, col->operand) < stc_least_stride(row->bundle, row->operand);
    const bool is_far = view->fetches_far;
    const int side = along_rows ? count : GROUP_MOVES;
    for (int first = 0; first < count; first += side) {
        panel_cursor to = {panels.data, 0};
        for (int64_t i = 0; i < row->count; i += LANES, next_block(&to, &panels)) {
            const char *rows[LANES];
            UNROLL for (int j = 0; j < LANES; j++)
                rows[j] = view->data + row->offsets[i + j];
            const int end = (int)stc_min(first + side, count);
            for (int now = first; now < end; now++) {
                int64_t later = now + stc_min(GROUP_MOVES, end - first), later_i = i;
                if (later >= end) later -= end - first, later_i += LANES;
                if (later_i >= row->count) later_i = 0, later = stc_min(later + side, count - 1);
                fetch_entries(is_far, view->data + col->offsets[moves[later].first], row->offsets + later_i,
                              &group);
                move_entries(moves[now], view, rows, i, to.at, &panels, &group);
            }
        }
    }
}
