/* The model's constants: each with its unit, and where it comes from. "Fitted" means set on the timed routes
 * of 2,260 random contractions on Zen 3, so that the model's choice loses least. "Fitted to the tables" is
 * the same on the variants of 79 products of 360 to 5,000 a side. Some constants trade off against each
 * other, so only their sums mean much. `python -m stc bench model` and `sweep` check the outcome. */
#pragma once
/* clang-format off */

/* ---- Any route ---- */
#define CALL_SECONDS 1e-6          /* s a step: a timed 4 x 4 product */
#define BARRIER_SECONDS 3e-6       /* s: a post to the pool and the wait for its last task, fitted */
#define SECONDS_PER_PART 25e-6     /* s: the least part of a step that is worth its set-up: timed on Zen 3 and 5 */
#define SECONDS_APART 8e-3         /* s on one thread, up to which a fixed slice for each beats sharing: timed on Zen 5 */
#define MERGE_SECONDS 2.9e-6       /* s a thread: the fixed cost of adding up partial sums, fitted */
#define SECONDS_PER_THREAD 11e-6   /* s: less work does not repay another thread: timed on products of 10 to 30 us */
#define SLOW_MOVES 2.0             /* factor on all cycles but the FMAs' where moves are slow: fitted on Skylake */
#define SLOW_PLAIN_LANES 1.5       /* the same for lanes that sum nothing: fitted on Ice Lake to 1,512 contractions */
#define WIDE_SHALLOW_TILES 1.3     /* factor on packed tiles that do little but store to a cache: fitted on Zen 4 and 5 */
#define FRESH_FROM_BYTES 0x1p28    /* bytes: STC_KEPT_BYTES, past which a result's pages are always new */

/* ---- Memory, in shares of the cost of a byte from main memory ---- */
#define LINE_BYTES 64              /* bytes: a cache line */
#define BURST_BYTES 270            /* bytes that a jump in memory costs: fitted */
#define ALIASED_BURST 2.7          /* factor on that, for a jump by whole pages: fitted */
#define FROM_L2 0.082              /* share, for an array within half of L2: fitted */
#define FROM_L3 0.21               /* share, for an array within L3_SHARE of L3: fitted */
#define FROM_SLOW_L3 0.4           /* the same where moves are slow: fitted on Sapphire Rapids */
#define L3_SHARE 0.5               /* of L3 that one array can count on, beside two others and other cores: fitted */
#define INTERLEAVED_IN_L2 6.7      /* factor, at most, where the next batch entry uses the rest of each line: fitted */
#define INTERLEAVED_IN_L3 12       /* the same, where one entry's lines exceed L2: fitted on Zen 5 */
#define REREAD 0.5                 /* share, for a block that is read again: fitted to the tables */
#define PREFETCHED 0.17            /* share of C's traffic that prefetching fails to hide: the paper's lambda */
#define A_IN_PLACE_TRAFFIC 0.8     /* share, for an A that the micro-kernel reads as it computes: fitted */
#define A_IN_STREAMS_TRAFFIC 0.5   /* the same where each of its columns is a stream: fitted on Sapphire Rapids */
#define B_IN_PLACE_TRAFFIC 0.4     /* the same for B: between the fits on Zen 3 and Zen 5 */
#define B_ACROSS_TRAFFIC 0.8       /* the same if its memory runs along n, so that a tile takes part of each line: fitted */
#define MANY_STREAMS 4             /* factor where a CPU cannot follow the streams: fitted on Sapphire Rapids */
#define MOST_STREAMS 64            /* of A and C together, that it still follows: the same */
#define L2_WAYS 16                 /* lines that a set of its L2 holds */
#define PACKED_OVERLAP 0.18        /* share of the shorter of arithmetic and traffic that the longer hides: fitted */
#define STREAMING_OVERLAP 0.29     /* the same on the streaming routes: fitted */
#define STREAMED_READ 0.57         /* share, for an operand of a streaming route: fitted */
#define TILE_READ 0.35             /* the same for tiles of dots, whose arithmetic hides more of it: fitted */
#define STREWN_TILE_READ 0.6       /* the same if their rows are short runs that lie apart: fitted on Zen 3 */
#define STREAMED_WRITE 0.62        /* share, for its result: between the fits on Zen 3 and Zen 5 */
#define HIDING_DEPTH 128           /* indices of k from which a tile's arithmetic hides the fetch of its C */
#define EXPOSED_DEPTH 58           /* indices of k at which that fetch costs one whole pass: fitted */
#define EXPOSED_MOST 0.35          /* passes over C that the shallowest tiles cost: fitted */
#define EXPOSED_IN_LINES 0.1       /* the same for whole lines that are streamed, where moves are slow: fitted on Ice Lake */
#define EXPOSED_BY_ROWS 0.85       /* the same with A in place, whose tiles go row by row: fitted */
#define AMD_EXPOSED_BY_ROWS 1.9    /* the same on AMD's cores with AVX2: fitted on Zen 3 */

/* ---- Moving one vector, in cycles, fitted ---- */
#define ACCESS_CYCLES 0.36         /* a regular block: its load or store, and its offset */
#define PARTIAL_CYCLES 4.2         /* a block that is shorter than a vector: a mask more */
#define EVERY_SECOND_CYCLES 3.5    /* a block with a stride of two elements: two loads and a shuffle, fitted */
#define RUN_CYCLES 4.6             /* each run of a masked access: fitted */
#define GATHER_CYCLES 1.4          /* each element of a gather: fitted */
#define OWN_LINES 1.5              /* share more, for scattered stores that take a line each: fitted on Zen 3 */
#define PACK_CYCLES 8.6            /* storing it into a panel */
#define SQUARE_CYCLES 9.7          /* loading and storing it as part of a square */
#define SHUFFLE_CYCLES 0.14        /* each lane of that square's transposition: fitted */
#define ACROSS_CYCLES 14           /* on top of a gather across the grain of memory: fitted */
#define SLAB_SHARE 0.6             /* of such a gather, to move it as part of a slab: fitted on Zen 5 */
#define EVEN_COLUMNS 512           /* columns two apart from which most blocks have no other gap, and go in squares */
#define LONG_RUN_VECTORS 16        /* vectors in a run from which its ragged end does not count */

/* ---- One entry of a scatter vector, in cycles, fitted ---- */
#define INDEX_CYCLES 2.1           /* along an axis: one addition and one store */
#define CARRY_CYCLES 15            /* at the end of the first axis: a mispredicted branch */
#define TILED_INDEX_CYCLES 5.6     /* in tiles: fitted */

/* ---- The packed route ---- */
#define KERNEL_EFFICIENCY 0.95     /* share of the FMA peak: the micro-kernel, timed alone on Zen 3 */
#define PAIRED_SLOWDOWN 1.17       /* factor on the FMAs that paired products leave: fitted on Zen 3; Zen 4 took 1.13 */
#define IN_PLACE_SLOWDOWN 1.02     /* factor on the micro-kernel when an operand is unpacked: timed on squares of 64 to 700 */
#define A_IN_PLACE_CYCLES 2.4      /* cycles for a row's first tile to copy a vector of an unpacked A: fitted */
#define ROW_OF_TILES_CYCLES 100    /* cycles to start such a row: fitted */
#define FETCHED_B_CYCLES 0.067     /* cycles to ask for a real of an unpacked B from memory: fitted */
#define STRIP_CYCLES 9.9           /* cycles to start a strip of columns: fitted */
#define IN_PLACE_STRIP_CYCLES 13   /* the same with B unpacked: fitted */
#define PLAIN_TILE_CYCLES 48       /* cycles to start a tile and to store it in one block of C: fitted */
#define TILE_CYCLES 85             /* the same for any other tile: fitted to the tables */
#define PAIRED_TILE_CYCLES 130     /* the same for a paired one: fitted on Zen 3 */
#define PAIRING_A_CYCLES 1         /* cycles to ready a packed vector of A for paired products: by count */
#define PAIRING_B_CYCLES 5         /* the same for B, which is copied once more: timed on Zen 3 */
#define LONE_VECTOR_WAIT 1.6       /* vectors' time that a tile of one vector waits for its loads: fitted */
#define LAST_VECTOR_WAIT 1.0       /* the same below taller tiles, where moves are slow: fitted on Ice Lake */
#define WIDE_LONE_VECTOR_WAIT 0.7  /* the same for a tile of eight columns: fitted on Zen 5 */
#define SCATTERED_B_CYCLES 0.48    /* cycles more for each entry of an unpacked B, unless k is adjacent: fitted */
#define BLOCK_CYCLES 910           /* cycles to set up one block's views: fitted */
#define ENTRY_CYCLES 410           /* cycles to run that block on another entry of the batch: fitted */
#define MIXING_PARTS 2             /* factor on packing a real vector, which takes two complex ones: fitted on Zen 3 */
#define FURTHER_TERM 0.7           /* share of packing one block, for each further one in a sum: timed on Zen 3 */
#define UPDATE_CYCLES 7            /* cycles to add a vector to C once more: fitted to the tables */
#define BOTH_PARTS_CYCLES 12       /* cycles to add a real vector to a complex C: estimated, and checked on three real products */
#define SCAN_CYCLES 2              /* cycles for the guard to weigh a vector: by count */
#define GUARD_SECONDS 40e-6        /* s: the guard's verdict in Python, estimated */

/* ---- The direct route, fitted on Ice Lake to 6,000 contractions, with AVX-512 and with AVX2 ---- */
#define LEAST_STEP_CYCLES 5.7      /* cycles for a small tile to take one index of k, as each FMA waits for the last */
#define DIRECT_LOAD_CYCLES 0.6     /* cycles to load a vector of A, which mostly straddles two lines */
#define BROADCAST_CYCLES 0.82      /* the same for a real of B */
#define HIDDEN_LOADS 0.75          /* share of both that the FMAs hide, if the tiles fetch both operands */
#define HIDING_SUMS 12             /* vectors of sums in a tile, from which they do */
#define DIRECT_FMA_SHARE 0.5       /* of its FMAs' cycles, that slow moves leave as they are */
#define DIRECT_RUN_CYCLES 3.3      /* cycles for a tile to start a run of k */
#define DIRECT_STORE_CYCLES 3.1    /* cycles to write a vector of C; a complex one takes one more */
#define DIRECT_TILE_CYCLES 38      /* cycles to set a tile up for all entries of a block */
#define DIRECT_BLOCK_CYCLES 230    /* cycles to set up the block */
#define DIRECT_STAGING 0.66        /* share of packing's cycles, to stage A */
#define DIRECT_FETCHED 0.2         /* share of the traffic of an operand whose next block the tiles fetch */
#define DIRECT_LONE_COLUMN 1.5     /* the same with no arithmetic to hide it, set high as `lanes` has more streams */
#define DIRECT_READ 0.9            /* share for an operand that they wait for */
#define DIRECT_READ_IN_PIECES 1.5  /* the same for an A whose columns several tiles take in turn: fitted on Zen 3 */
#define DIRECT_WRITE 1.4           /* the same for C */
#define DIRECT_STREAMED 0.56       /* the same for a C that is streamed: fitted on Zen 3 */
#define AMD_LOAD_SHARE 0.4         /* of the cycles of loads and broadcasts, on AMD's cores with AVX2: the same */
#define SHORT_LOAD_CYCLES 0.8      /* cycles more for them to load a lone, short vector: the same */
#define SHORT_STORE_CYCLES 6       /* and to store one, piece by piece */
#define SPLIT_LOAD_SHARE 0.7       /* as AMD_LOAD_SHARE, where vectors are split: fitted on Zen 4 */

/* ---- The BLAS route ---- */
#define BLAS_LEAD 1.15             /* factor on our kernel's rate: a smaller lead is within the noise of `tune` */
#define BLAS_TRAFFIC 1.3           /* passes over the operands, which it packs without computing: fitted to OpenBLAS */
#define BLAS_CALL_SECONDS 1e-6     /* s a product: NumPy's checks and OpenBLAS's set-up, estimated */
#define BLAS_FROM_SECONDS 20e-6    /* s: a shorter step has too little to gain */
#define BLAS_THREADS_FROM 0x1p18   /* multiplications up to which OpenBLAS stays on one thread */

/* ---- Gram products ---- */
#define MIRROR_CYCLES 100          /* cycles to start mirroring a matrix: estimated */
#define MIRRORED_ENTRY_CYCLES 1    /* cycles for each of its entries: estimated */
#define DOT_TRIANGLE_SLOWDOWN 1.1  /* factor on tiles of dots, whose rows are then no streams: fitted on Zen 3 */
#define WIDE_TRIANGLE_SLOWDOWN 1.4 /* the same if they are real and not thin, so that loads from L2 hold them up */

/* ---- Zero blocks, fitted on Skylake to 440 random contractions with 2 to 8 sectors ---- */
#define SEARCH_SECONDS 35e-6       /* s: the barriers of the shortest search */
#define NODE_CYCLES 46             /* cycles to join one index to its component and to sort it there, on one thread */
#define MARK_CYCLES 13             /* cycles for the scan to start on a run of neighbours */
#define STRIDED_RUN 8              /* entries with no neighbours that cost as much as one run: estimated */
#define PICK_CYCLES 1.6            /* cycles to gather one entry of a block */
#define BLOCKS_PASS 0.78           /* share of a byte from memory, for each pass over an array */
#define SEARCH_FROM_SECONDS 250e-6 /* s: a glance at 48 entries takes 1% of this */
/* On top of those on cores like Zen 3, fitted on Zen 3 to 800 more. */
#define SCANNED_ENTRY_CYCLES 0.9   /* cycles for the scan to look at an entry */
#define PUT_CYCLES 1.5             /* cycles to scatter one entry of a block over C */
#define BLOCK_ENTRY_CYCLES 5000    /* cycles to start on a block, in each entry of a batch */

#define ONE_PASS_SHARE 0.7         /* of all those, if the scan and the product share a pass: 330 more, on Zen 5 */

/* Non-zeros one by one, fitted on Zen 5 to 260 random and banded products. */
#define SPARSE_CYCLES 5            /* cycles for one product, with its share of finding the factors */
#define SPARSE_MISS_CYCLES 12      /* cycles on top, if its entry of C comes from memory */

/* ---- The streaming routes, in cycles, all fitted ---- */
#define REAL_TERM_CYCLES 1.4       /* one vector of products: two loads and an FMA */
#define COMPLEX_TERM_CYCLES 2.2    /* the same, with its shuffles */
#define REREAD_TERM_CYCLES 0.5     /* more for each of its vectors that other columns load too: fitted on Zen 5 */
#define FAR_TERM_CYCLES 3          /* the same for both together, from beyond L1 */
#define SPACED_CYCLES 3.2          /* more for an operand with a stride of two: a load and the shuffles */
#define GROUP_TERM_CYCLES 3.9      /* one index of k, for a group of vectors: its offsets */
#define NARROW_SAVING 0.3          /* share of that which a narrow block's several chains save */
#define FLAT_ROW_CYCLES 15         /* for each lane, to sort the sums of flat rows: estimated */
#define GROUP_CYCLES 3.3           /* starting and ending a group, for each block of k */
#define ONCE_CYCLES 1.7            /* accesses, to store a vector that sums nothing */
#define MASKED_CYCLES 0.92         /* loading a last, partial vector */
#define SCATTER_CYCLES 11          /* writing a vector through the scatter vector of C */
#define COLUMN_CYCLES 10           /* starting a column of a block */
#define LANE_BLOCK_CYCLES 250      /* setting up a block of m and n */
#define LANE_DEPTH_CYCLES 50       /* setting up a block of k within it */
#define STAGE_CYCLES 220           /* setting up the copy of a staged operand */
#define FOLLOWING_SHARE 0.43       /* of packing's cycles, to stage short rows that follow each other */
#define FOLLOWING_COLUMNS 59       /* columns that would add a whole share to that */
#define BEYOND_L1_CYCLES 1.1       /* more to stage a vector whose block exceeds L1 */
#define REPEAT_CYCLES 4.5          /* to stage a vector that repeats an earlier one */
#define DISTINCT_CYCLES 3.8        /* looking up one column among those staged */
#define DOT_STRETCH_CYCLES 10      /* adding across the lanes, for each entry and stretch of k */
#define DOT_TERM_SHARE 0.77        /* of a term's cycles, where the vectors run along k */
#define DOT_REREAD_SHARE 1.6       /* the same, where both operands come again and again from L2 */
#define DOT_REREADS 2              /* times that each row of both is read, from which that holds */
#define DOT_GATHER_CYCLES 4.8      /* on top of an access to a scattered stretch */
#define ACROSS_LINES_CYCLES 0.5    /* each element of it that has a cache line to itself */
#define ALIASED_CYCLES 6.9         /* the same, where those lines share a few sets of the cache */
#define LONE_LINE_CYCLES 20        /* each such line that comes from memory, as the CPU sees no stream in them */
#define PART_LINE_CYCLES 6         /* each run that is shorter than its line, and far from the next */
#define PART_LINE_ROW_CYCLES 3     /* the same for a row of short dots, which is fetched well ahead */
#define KEPT_PART_LINES 64         /* such runs in turn, up to which they cost nothing more */
#define DOT_ENTRY_CYCLES 9.3       /* writing one entry */
#define DOT_BLOCK_CYCLES 180       /* setting up a stretch of k */
#define CONVERT_CYCLES 8           /* converting one element */

/* ---- The lanes route's loops for a few indices of k, in cycles, all fitted ---- */
#define ROWS_VECTOR_CYCLES 0.9     /* loading and storing a vector of sums */
#define ROWS_CYCLES 5              /* starting a column */
#define ROW_CYCLES 5.4             /* more for each index of k in it */
#define SHALLOW_SHARE 0.75         /* of a vector's cycles, where those are all of k */

/* ---- Lane tiles, fitted on Zen 3 to 1,400 contractions ---- */
#define GRID_LOAD_CYCLES 0.9       /* cycles to load a vector */
#define GRID_FAR_CYCLES 0.5        /* more, if the block exceeds L1 */
#define GRID_FULL_CYCLES 1         /* more again on Zen 5, if it exceeds half of L2: fitted there to 1,600 */
#define GRID_STORE_CYCLES 1.3      /* cycles to store one */
#define GRID_ALIASED_CYCLES 4.5    /* more for either, if the runs share a few sets of the cache */
#define GRID_STEP_CYCLES 1.4       /* cycles for a tile to find an index of k */
#define GRID_TILE_CYCLES 110       /* cycles to set a tile up for a block */
#define GRID_ENTRY_CYCLES 360      /* cycles to set up an entry of the outer batch */
#define GRID_REREAD 2              /* factor on the traffic of a block of A beyond L2 that is read again: fitted on Zen 3 */
#define GRID_TRAFFIC 0.82          /* share of each array's traffic */

/* ---- Tiles of dots, in cycles: the first is fitted, and the others are estimated ---- */
#define TILE_LOAD_CYCLES 0.75      /* loading a vector, mostly from L2 */
#define TILE_RUN_CYCLES 2          /* starting and ending a run of k, for each row or column of a tile */
#define LONE_COLUMN_CYCLES 20      /* more for each row that has only one entry: fitted on Zen 3 */
#define TILE_SUM_CYCLES 5          /* adding across the lanes, for each entry and block of k */
#define LIST_RUN_CYCLES 40         /* finding where a run of k lies */
#define TILE_BLOCK_CYCLES 200      /* setting up a block of m */

/* ---- Short dots: the first two are estimated, and the others are fitted on Zen 5 to 492 contractions ---- */
#define SHARED_TERM_SHARE 0.8      /* of a term's cycles, where the rows share one operand */
#define OWN_TERM_SHARE 1.4         /* the same where they do not */
#define OWN_ROW_CYCLES 4           /* cycles more for each such row */
#define FOLD_CYCLES 2              /* cycles for a real row's part in the sum across the lanes */
#define TRIPLES_CYCLES 10          /* cycles for a vector's worth of rows of three that share one: timed on Zen 4 */
#define SHORT_BLOCK_CYCLES 200     /* cycles to set up a block */
#define SHORT_DOTS_TRAFFIC 0.8     /* share of the other streaming routes' traffic, as they fetch further ahead */
