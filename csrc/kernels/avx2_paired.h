/* AVX2's tile for paired products. A pair of steps holds four vectors of A and two of B, which leaves ten. */
#include "avx2.h"

#undef NR
#undef ISA_USABLE
#undef ADD_TO_WHOLE_TILE
#define NR 5
#define TILE_VECTORS 2

/* AMD's cores since Zen 3, the first with this instruction, run two additions beside two FMAs. */
#define ISA_USABLE (__builtin_cpu_is("amd") && __builtin_cpu_supports("vpclmulqdq"))

/* Any other order of these instructions is slower. */
#define ADD_PAIR_TO_WHOLE_TILE(sum, a, b)                                                                    \
    register vec x0 __asm__("ymm10") = load(a), y0 __asm__("ymm11") = load(a + 32),                          \
                    x1 __asm__("ymm12") = load(a + 64), y1 __asm__("ymm13") = load(a + 96);                  \
    UNROLL for (int j = 0; j < NR; j++)                                                                      \
    __asm__ volatile(BROADCAST "%6, %%ymm14\n" BROADCAST "%7, %%ymm15\n"                                     \
                               "vfmadd231p" SUFFIX "%2, %%ymm14, %0\n vfmadd231p" SUFFIX "%4, %%ymm15, %0\n" \
                               "vaddp" SUFFIX "%5, %%ymm14, %%ymm14\n vaddp" SUFFIX "%3, %%ymm15, %%ymm15\n" \
                               "vfmadd231p" SUFFIX "%%ymm14, %%ymm15, %1"                                    \
                     : "+x"(sum[j][0]), "+x"(sum[j][1])                                                      \
                     : "x"(x0), "x"(y0), "x"(x1), "x"(y1), "m"(b[j]), "m"(b[NR + j])                         \
                     : "xmm14", "xmm15")
