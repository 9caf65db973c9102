/* The one kernel source. build.py compiles it for each DESCRIPTOR and TYPE, under the name KERNEL.
 * A PAIRED kernel only multiplies, and its instruction set's usual one packs for it. */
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
#include "micro.h"
#if PAIRED
#include "paired.h"
#else
#include "pack.h"
#include "group.h"
#include "plain.h"
#include "stage.h"
#include "lane_loops.h"
#include "lane_rows.h"
#include "flat_rows.h"
#include "lanes.h"
#include "lane_tiles.h"
#include "dot.h"
#include "dot_tiles.h"
#include "short_dots.h"
#include "direct.h"
#include "magnitudes.h"
#include "nonzeros.h"
#include "mirror.h"
#include "spread.h"
#endif
#include "multiply.h"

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
    .multiply = multiply,
    .unpack = unpack,
    .stream_zeros = stream_zeros,
    .burn = burn,
#if PAIRED
    .pair_rows = pair_rows,
    .pair_columns = pair_columns,
#else
    .dot_rows = DOT_ROWS,
    .pack = pack,
    .pack_group = pack_group,
    .unpack_group = unpack_group,
    .run_lanes = run_lanes,
    .run_lane_tiles = run_lane_tiles,
    .run_dot = run_dot,
    .run_short_dots = run_short_dots,
    .run_dot_tiles = run_dot_tiles,
    .run_direct = run_direct,
    .add_magnitudes = add_magnitudes,
    .mark_nonzeros = mark_nonzeros,
    .mirror = mirror,
    .spread = spread,
#endif
};
