/* AVX-512's tile for paired products. A pair of steps holds six vectors of A, two of B and two sums. */
#include "avx512.h"

#undef NR
#undef ISA_USABLE
#undef ADD_TO_WHOLE_TILE
#define NR 7
#define B_AHEAD 896

/* AMD's cores run as many additions as FMAs, beside them. Intel's take the same units for both. */
#define ISA_USABLE __builtin_cpu_is("amd")

#define ADD_PAIR_TO_COLUMN(sum, b, j, r0, r1, r2)                                                            \
    {                                                                                                        \
        register vec s0 __asm__("zmm" #r0) = sum[j][0], s1 __asm__("zmm" #r1) = sum[j][1],                   \
                                      s2 __asm__("zmm" #r2) = sum[j][2];                                     \
        __asm__ volatile(BROADCAST                                                                           \
                         "%9, %%zmm30\n" BROADCAST "%10, %%zmm31\n"                                          \
                         "vaddp" SUFFIX "%7, %%zmm30, %%zmm28\n vaddp" SUFFIX "%4, %%zmm31, %%zmm29\n"       \
                         "vfmadd231p" SUFFIX "%3, %%zmm30, %0\n vfmadd231p" SUFFIX "%%zmm28, %%zmm29, %1\n"  \
                         "vaddp" SUFFIX "%8, %%zmm30, %%zmm28\n vaddp" SUFFIX "%5, %%zmm31, %%zmm29\n"       \
                         "vfmadd231p" SUFFIX "%6, %%zmm31, %0\n vfmadd231p" SUFFIX "%%zmm28, %%zmm29, %2"    \
                         : "+v"(s0), "+v"(s1), "+v"(s2)                                                      \
                         : "v"(x0), "v"(y0), "v"(z0), "v"(x1), "v"(y1), "v"(z1), "m"(b[j]), "m"(b[NR + j])   \
                         : "xmm28", "xmm29", "xmm30", "xmm31");                                              \
        sum[j][0] = s0, sum[j][1] = s1, sum[j][2] = s2;                                                      \
    }
#define ADD_PAIR_TO_WHOLE_TILE(sum, a, b)                                                                    \
    register vec x0 __asm__("zmm22") = load(a), y0 __asm__("zmm23") = load(a + 64),                          \
                    z0 __asm__("zmm24") = load(a + 128), x1 __asm__("zmm25") = load(a + 192),                \
                    y1 __asm__("zmm26") = load(a + 256), z1 __asm__("zmm27") = load(a + 320);                \
    ADD_PAIR_TO_COLUMN(sum, b, 0, 1, 2, 3);                                                                  \
    prefetch_near(a, A_AHEAD);                                                                               \
    ADD_PAIR_TO_COLUMN(sum, b, 1, 4, 5, 6);                                                                  \
    prefetch_near(a, A_AHEAD + 64);                                                                          \
    ADD_PAIR_TO_COLUMN(sum, b, 2, 7, 8, 9);                                                                  \
    prefetch_near(a, A_AHEAD + 128);                                                                         \
    ADD_PAIR_TO_COLUMN(sum, b, 3, 10, 11, 12);                                                               \
    prefetch_near(a, A_AHEAD + 192);                                                                         \
    ADD_PAIR_TO_COLUMN(sum, b, 4, 13, 14, 15);                                                               \
    prefetch_near(a, A_AHEAD + 256);                                                                         \
    ADD_PAIR_TO_COLUMN(sum, b, 5, 16, 17, 18);                                                               \
    prefetch_near(a, A_AHEAD + 320);                                                                         \
    prefetch_near((const char *)b, B_AHEAD), prefetch_near((const char *)b, B_AHEAD + 64);                   \
    ADD_PAIR_TO_COLUMN(sum, b, 6, 19, 20, 21)
