/* Scratch memory, kept between calls under a cap, since first touch of a page costs more than filling it. */
#pragma once
#include <stddef.h>

#include "scatter.h"

void *stc_workspace_take(int64_t bytes); /* NULL if it cannot be had */
void stc_workspace_give(void *memory);

/* Hands out pieces of a workspace. With no memory it only adds up their sizes. */
typedef struct {
    char *memory;
    int64_t used;
} stc_arena;

static inline void *stc_carve(stc_arena *arena, int64_t bytes) {
    void *piece = arena->memory ? arena->memory + arena->used : NULL;
    arena->used += stc_round_up(bytes, 64);
    return piece;
}

/* A line for up to `capacity` offsets. With no lanes it has no block-scatter vector. */
static inline stc_line stc_carve_line(stc_arena *arena, int64_t capacity, int operand, int lanes, int type) {
    stc_line line = {.operand = operand, .lanes = lanes, .element_bytes = stc_type_bytes(type)};
    line.offsets = stc_carve(arena, (capacity + STC_MAX_LANES) * (int64_t)sizeof *line.offsets);
    if (lanes) line.runs = stc_carve(arena, stc_ceil_div(capacity, lanes) * (int64_t)sizeof *line.runs);
    return line;
}
