/* NEON, which every 64-bit ARM core has: 32 registers of 16 bytes. */
#define ISA_NAME "neon"
#define VECTOR_BYTES 16
#define NR 8
#define FMA_PER_CYCLE 4
#define ISA_USABLE true

/* The micro-kernel takes nearly every register, and GCC's early scheduling would spill the tile. */
#ifndef __clang__
#pragma GCC optimize("no-schedule-insns", "fp-contract=fast")
#endif
