/* The one kernel source. build.py compiles it for each DESCRIPTOR and TYPE, under the name KERNEL. */
#include <string.h>

#include "engine/kernel.h"
#include DESCRIPTOR

/* Comes first: it must run on CPUs that lack the instruction set. */
static bool usable(void) { return ISA_USABLE; }

#define PRAGMA_TEXT(text) _Pragma(#text)
#define PRAGMA(text) PRAGMA_TEXT(text)
#if defined(ISA_TARGET) && defined(__clang__)
PRAGMA(clang attribute push(__attribute__((target(ISA_TARGET))), apply_to = function))
#elif defined(ISA_TARGET)
PRAGMA(GCC target(ISA_TARGET))
#endif

#include "vector.h"

#include "blocks.h"
#include "write.h"
#include "pack.h"
#include "group.h"
#include "micro.h"
#include "plain.h"
#include "multiply.h"
#include "stage.h"
#include "lanes.h"
#include "dot.h"
#include "dot_tiles.h"
#include "magnitudes.h"
#include "nonzeros.h"

#if defined(ISA_TARGET) && defined(__clang__)
#pragma clang attribute pop
#endif

const stc_kernel KERNEL = {
    .isa = {ISA_NAME, VECTOR_BYTES, TILE_VECTORS, NR, FMA_PER_CYCLE},
    .usable = usable,
    .lanes = LANES,
    .mr = MR,
    .nr = NR,
    .b_width = B_WIDTH,
    .element_bytes = ELEMENT_BYTES,
    .dot_rows = DOT_ROWS,
    .pack = pack,
    .pack_group = pack_group,
    .unpack_group = unpack_group,
    .unpack = unpack,
    .stream_zeros = stream_zeros,
    .multiply = multiply,
    .run_lanes = run_lanes,
    .run_dot = run_dot,
    .run_dot_tiles = run_dot_tiles,
    .add_magnitudes = add_magnitudes,
    .mark_nonzeros = mark_nonzeros,
    .burn = burn,
};
