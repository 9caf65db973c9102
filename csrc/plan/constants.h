/* The model's constants: each with its unit, and where it comes from. "Fitted" means set by least squares on
 * the logarithms of the timed routes of 1,430 random contractions on Zen 2. Some of them trade off against
 * each other, so only their sums mean much. `python -m stc bench model` and `sweep` check the outcome. */
#pragma once
/* clang-format off */

/* ---- Any route ---- */
#define CALL_SECONDS 1e-6          /* s a step: a timed 4 x 4 product */
#define BARRIER_SECONDS 4e-6       /* s: a post to the pool and the wait for its last task, fitted */
#define MERGE_SECONDS 2.9e-6       /* s a thread: the fixed cost of adding up partial sums, fitted */
#define SECONDS_PER_THREAD 11e-6   /* s: less work than three barriers does not repay another thread */
#define FRESH_FROM_BYTES 0x1p28    /* bytes: STC_KEPT_BYTES, past which a result's pages are always new */

/* ---- Memory, in shares of the cost of a byte from main memory ---- */
#define LINE_BYTES 64              /* bytes: a cache line */
#define BURST_BYTES 240            /* bytes that a jump in memory costs: fitted on permuted tensors */
#define ALIASED_BURST 2.6          /* factor on that, for a jump by whole pages: estimated from thin products */
#define FROM_L2 0.084              /* share, for an array within half of L2: fitted */
#define FROM_L3 0.18               /* share, for an array within L3_SHARE of L3: fitted */
#define L3_SHARE 0.48              /* of L3 that one array can count on, beside two others and other cores: fitted */
#define INTERLEAVED_PENALTY 8.7    /* factor, at most, where the next batch entry uses the rest of each line: fitted */
#define REREAD 0.5                 /* share, for a block that is read again from L3: fitted */
#define REREAD_FAR 0.75            /* share, for one that has left L3 since: timed on the tables, at 2,000 to 6,000 a side */
#define PREFETCHED 0.2             /* share of C's traffic that prefetching fails to hide: the paper's lambda */
#define A_IN_PLACE_TRAFFIC 0.73    /* share, for an A that the micro-kernel reads as it computes: fitted */
#define B_IN_PLACE_TRAFFIC 0.56    /* share, for a B that the micro-kernel reads as it computes: tried on 3,000 thin products */
#define PACKED_OVERLAP 0.2         /* share of the shorter of arithmetic and traffic that the longer hides: fitted */
#define STREAMING_OVERLAP 0.3      /* the same on the streaming routes: fitted */
#define STREAMED_READ 0.53         /* share, for an operand of a streaming route: fitted */
#define STREAMED_WRITE 0.73        /* share, for its result: fitted */
#define HIDING_DEPTH 128           /* indices of k from which a tile's arithmetic hides the fetch of its C */
#define EXPOSED_DEPTH 59           /* indices of k at which that fetch costs one whole pass: fitted */
#define EXPOSED_BY_ROWS 0.84       /* the same as the next with A in place, whose tiles go row by row: fitted */
#define EXPOSED_MOST 0.34          /* passes over C that the shallowest tiles cost: fitted */

/* ---- Moving one vector, in cycles, fitted ---- */
#define ACCESS_CYCLES 0.4          /* a regular block: its load or store, and its offset */
#define PARTIAL_CYCLES 4.7         /* a block that is shorter than a vector: a mask more */
#define EVERY_SECOND_CYCLES 3.3    /* a block with a stride of two elements: two loads and a shuffle, fitted */
#define RUN_CYCLES 4.5             /* each run of a masked access: fitted */
#define GATHER_CYCLES 2            /* each element of a gather: fitted */
#define PACK_CYCLES 8.5            /* storing it into a panel */
#define SQUARE_CYCLES 8.6          /* loading and storing it as part of a square */
#define SHUFFLE_CYCLES 0.16        /* each lane of that square's transposition: fitted */
#define ACROSS_CYCLES 11           /* on top of a gather across the grain of memory: fitted */
#define LONG_RUN_VECTORS 16        /* vectors in a run from which its ragged end does not count */

/* ---- One entry of a scatter vector, in cycles, fitted ---- */
#define INDEX_CYCLES 2.5           /* along an axis: one addition and one store */
#define CARRY_CYCLES 15            /* at the end of the first axis: a mispredicted branch */
#define TILED_INDEX_CYCLES 5.6     /* in tiles: fitted */

/* ---- The packed route ---- */
#define KERNEL_EFFICIENCY 0.95     /* share of the FMA peak: the micro-kernel, timed alone on Zen 3 */
#define IN_PLACE_SLOWDOWN 1.02     /* factor on the micro-kernel when an operand is unpacked: timed on squares of 64 to 700 */
#define A_IN_PLACE_CYCLES 2.2      /* cycles for a row's first tile to copy a vector of an unpacked A: fitted */
#define ROW_OF_TILES_CYCLES 72     /* cycles to start such a row: fitted */
#define FETCHED_B_CYCLES 0.082     /* cycles to ask for a real of an unpacked B from memory: fitted */
#define STRIP_CYCLES 9.7           /* cycles to start a strip of columns: fitted */
#define IN_PLACE_STRIP_CYCLES 17   /* the same with B unpacked: fitted */
#define PLAIN_TILE_CYCLES 46       /* cycles to start a tile and to store it in one block of C: fitted */
#define LONE_VECTOR_WAIT 1.1       /* vectors' time that a tile of one vector waits for its loads: fitted */
#define SCATTERED_B_CYCLES 0.42    /* cycles more for each entry of an unpacked B, unless k is adjacent: fitted */
#define TILE_CYCLES 97             /* the same for any other tile: timed on Zen 2 */
#define BLOCK_CYCLES 880           /* cycles to set up one block's views: fitted */
#define ENTRY_CYCLES 600           /* cycles to run that block on another entry of the batch: fitted */
#define FURTHER_TERM 0.6           /* share of packing one block, for each further one in a sum: timed on Zen 3 */
#define UPDATE_CYCLES 3            /* cycles to add a vector to C once more: estimated, and checked on Strassen's variants */
#define BOTH_PARTS_CYCLES 12       /* cycles to add a real vector to a complex C: likewise */
#define GUARD_SECONDS 40e-6        /* s: the guard's verdict in Python, estimated */

/* ---- The BLAS route ---- */
#define BLAS_LEAD 1.15             /* factor on our kernel's rate: a smaller lead is within the noise of `tune` */
#define BLAS_TRAFFIC 1.3           /* passes over the operands, which it packs without computing: fitted to OpenBLAS */
#define BLAS_CALL_SECONDS 1e-6     /* s a product: NumPy's checks and OpenBLAS's set-up, estimated */
#define BLAS_FROM_SECONDS 20e-6    /* s: a shorter step has too little to gain */
#define BLAS_THREADS_FROM 0x1p18   /* multiplications up to which OpenBLAS stays on one thread */

/* ---- Zero blocks ---- */
#define SEARCH_SECONDS 30e-6       /* s: the barriers of the shortest search */
#define NODE_CYCLES 40             /* cycles to sort one index into its block: by count */
#define BLOCKS_SLOWDOWN 1.3        /* factor on the work that is left, for its gathers: timed on two sectors */
#define SEARCH_FROM_SECONDS 250e-6 /* s: a glance at 48 entries takes 1% of this */

/* ---- The streaming routes, in cycles, all fitted ---- */
#define REAL_TERM_CYCLES 1.3       /* one vector of products: two loads and an FMA */
#define COMPLEX_TERM_CYCLES 2.2    /* the same, with its shuffles */
#define SPACED_CYCLES 2.7          /* more for an operand with a stride of two: a load and the shuffles, by count */
#define GROUP_TERM_CYCLES 3.9      /* one index of k, for a group of vectors: its offsets */
#define GROUP_CYCLES 3.2           /* starting and ending a group, for each block of k */
#define ONCE_CYCLES 1.9            /* accesses, to store a vector that sums nothing */
#define MASKED_CYCLES 0.93         /* loading a last, partial vector */
#define SCATTER_CYCLES 8.6         /* writing a vector through the scatter vector of C */
#define COLUMN_CYCLES 8.6          /* starting a column of a block */
#define LANE_BLOCK_CYCLES 250      /* setting up a block of m and n */
#define LANE_DEPTH_CYCLES 51       /* setting up a block of k within it */
#define STAGE_CYCLES 220           /* setting up the copy of a staged operand */
#define FOLLOWING_SHARE 0.4        /* of packing's cycles, to stage short rows that follow each other: timed on Zen 3 */
#define FOLLOWING_COLUMNS 60       /* columns that would add a whole share to that: tried on rows of 3 to 150 */
#define REPEAT_CYCLES 3.5          /* to stage a vector that repeats an earlier one: tried on periods of 3 to 30 */
#define DISTINCT_CYCLES 3.6        /* looking up one column among those staged */
#define DOT_STRETCH_CYCLES 11      /* adding across the lanes, for each entry and stretch of k */
#define DOT_TERM_SHARE 0.84        /* of a term's cycles, where the vectors run along k */
#define DOT_REREAD_SHARE 2         /* the same, where both operands come again and again from L2: timed on Zen 3 */
#define DOT_REREADS 5              /* times that each row of both is read, from which that holds: tried on thin products */
#define DOT_GATHER_CYCLES 4        /* on top of an access to a scattered stretch */
#define ACROSS_LINES_CYCLES 0.86   /* each element of it that has a cache line to itself */
#define ALIASED_CYCLES 7.4         /* the same, where those lines share a few sets of the cache */
#define DOT_ENTRY_CYCLES 9.5       /* writing one entry */
#define DOT_BLOCK_CYCLES 170       /* setting up a stretch of k */
#define CONVERT_CYCLES 8           /* converting one element */

/* ---- The plain loop of a long column, in cycles, all estimated and not fitted ---- */
#define ROWS_VECTOR_CYCLES 1       /* loading and storing a vector of sums */
#define ROWS_CYCLES 18             /* starting the loop, and what is left after it */
#define ROW_CYCLES 4.8             /* more for each index of k in it */
