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
    else
        for (int64_t entry = 0, from = offset; entry < group->entries;
             entry++, from += group->stride, to += group->room)
            if (now.width > 1)
                put_square(SAME_TYPE, 0, NULL, rows, from, to, step, panels);
            else
                put(to, runs == REGULAR ? load(rows[0] + from) : load_across(rows, from), panels);
}

/* The way back, from each entry's tiles to a C in which the entries are neighbours. */
static void unpack_group(const stc_view *c, const char *tiles, const stc_group *group) {
    const stc_term *term = c->term;
    const int64_t m = term->row.count, tiles_down = stc_ceil_div(m, MR), entries = group->entries;
    const stc_scalar weight = term->weight, keep = term->keep;
    const bool as_is = weight.re == 1 && weight.im == 0 && is_zero(keep);
    for (int64_t j = 0; j < term->col.count; j++)
        for (int64_t i = 0; i < m; i += LANES) {
            const vec *from =
                &((const tile *)tiles)[j / NR * tiles_down + i / MR].column[j % NR][i % MR / LANES];
            char *column = c->data + term->col.offsets[j];
            for (int64_t first = 0; first < entries; first += LANES) {
                const int count = (int)stc_min(LANES, entries - first);
                vec square[LANES];
                UNROLL for (int e = 0; e < LANES; e++)
                    square[e] = load((const char *)from + (first + stc_min(e, count - 1)) * group->room);
                transpose(LANES, square);
                UNROLL for (int r = 0; r < LANES; r++) {
                    if (i + r >= m) break;
                    char *to = column + term->row.offsets[i + r] + first * ELEMENT_BYTES;
                    prefetch_to_write(column + first * ELEMENT_BYTES, term->row.offsets[i + r + LANES]);
                    vec x = as_is ? square[r] : scale(square[r], weight);
                    if (!is_zero(keep)) x += scale(load_spaced(to, 1, count), keep);
                    count == LANES ? store(to, x) : store_first(to, x, count);
                }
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
