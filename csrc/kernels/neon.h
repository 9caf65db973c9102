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

#if TYPE % 2
#define BY_LANE(sum, x) "fmla %" #sum ".2d, %" #x ".2d, %6.d[0]\n"
#else
#define BY_LANE(sum, x) "fmla %" #sum ".4s, %" #x ".4s, %6.s[0]\n"
#endif

/* Left to allot the registers, compilers move and spill a whole tile's vectors within the loop. The last
 * clobber keeps the loads of later steps from moving up. */
#define ADD_TO_COLUMN(sum, y, r0, r1, r2)                                                                    \
    {                                                                                                        \
        register vec s0 __asm__("v" #r0) = sum[0], s1 __asm__("v" #r1) = sum[1],                             \
                                    s2 __asm__("v" #r2) = sum[2];                                            \
        __asm__ volatile(BY_LANE(0, 3) BY_LANE(1, 4) BY_LANE(2, 5)                                           \
                         : "+w"(s0), "+w"(s1), "+w"(s2)                                                      \
                         : "w"(x0), "w"(x1), "w"(x2), "w"(*y));                                              \
        sum[0] = s0, sum[1] = s1, sum[2] = s2;                                                               \
    }
#define ADD_TO_WHOLE_TILE(sum, a, b)                                                                         \
    const vec x0 = load(a), x1 = load(a + 16), x2 = load(a + 32);                                            \
    ADD_TO_COLUMN(sum[0], b[0], 8, 9, 10);                                                                   \
    ADD_TO_COLUMN(sum[1], b[1], 11, 12, 13);                                                                 \
    ADD_TO_COLUMN(sum[2], b[2], 14, 15, 16);                                                                 \
    ADD_TO_COLUMN(sum[3], b[3], 17, 18, 19);                                                                 \
    ADD_TO_COLUMN(sum[4], b[4], 20, 21, 22);                                                                 \
    ADD_TO_COLUMN(sum[5], b[5], 23, 24, 25);                                                                 \
    ADD_TO_COLUMN(sum[6], b[6], 26, 27, 28);                                                                 \
    ADD_TO_COLUMN(sum[7], b[7], 29, 30, 31);                                                                 \
    __asm__ volatile("" ::: "memory")
