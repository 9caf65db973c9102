/* AVX2 with FMA: 16 registers of 32 bytes. */
#include <immintrin.h>

#define ISA_NAME "avx2"
#define ISA_TARGET "avx2,fma,bmi,popcnt,prfchw" /* a CPU without the last one ignores it */
#define VECTOR_BYTES 32
#define NR 4
#define FMA_PER_CYCLE 2
#define ISA_USABLE                                                                                           \
    (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma") && __builtin_cpu_supports("bmi"))

/* No masked store: it is slower than scalar stores on AMD's cores. */
#define WORDS_BELOW(n) _mm256_cmpgt_epi32(_mm256_set1_epi32(n), _mm256_setr_epi32(0, 1, 2, 3, 4, 5, 6, 7))
#define WORD_MASK(from, to) _mm256_andnot_si256(WORDS_BELOW(from), WORDS_BELOW(to))
#define LOAD_WORDS(into, p, from, to) _mm256_or_ps((__m256)(into), _mm256_maskload_ps(p, WORD_MASK(from, to)))

#define JOIN_PIECES(at) _mm256_insertf128_ps(_mm256_castps128_ps256(PIECE(at[0])), PIECE(at[1]), 1)
#define REPEAT_PIECE(p) _mm256_set_m128(PIECE(p), PIECE(p))
#define PIECE(p) _mm_loadu_ps((const float *)(p))

#define STREAM(p, x) _mm256_stream_ps((float *)(p), (__m256)(x))
#define END_STREAMS() _mm_sfence()

/* On Zen 4, a floating-point broadcast takes an arithmetic unit, and an integer one only a load. */
#if TYPE % 2
#define SUFFIX "d "
#define BROADCAST "vpbroadcastq "
#define NONZERO_REALS(x) _mm256_movemask_pd((__m256d)((x) != 0))
#else
#define SUFFIX "s "
#define BROADCAST "vpbroadcastd "
#define NONZERO_REALS(x) _mm256_movemask_ps((__m256)((x) != 0))
#endif

/* A tile takes every register. Left to allot them, compilers move and spill its vectors within the loop. */
#define ADD_TO_COLUMN(sum, y, r0, r1, r2)                                                                    \
    {                                                                                                        \
        register vec s0 __asm__("ymm" #r0) = sum[0], s1 __asm__("ymm" #r1) = sum[1],                         \
                                      s2 __asm__("ymm" #r2) = sum[2];                                        \
        __asm__ volatile(BROADCAST "%6, %%ymm15\n vfmadd231p" SUFFIX "%3, %%ymm15, %0\n"                     \
                                   "vfmadd231p" SUFFIX "%4, %%ymm15, %1\n vfmadd231p" SUFFIX                 \
                                   "%5, %%ymm15, %2"                                                         \
                         : "+x"(s0), "+x"(s1), "+x"(s2)                                                      \
                         : "x"(x0), "x"(x1), "x"(x2), "m"(*y)                                                \
                         : "xmm15");                                                                         \
        sum[0] = s0, sum[1] = s1, sum[2] = s2;                                                               \
    }
#define ADD_TO_WHOLE_TILE(sum, a, b)                                                                         \
    register vec x0 __asm__("ymm12") = load(a), x1 __asm__("ymm13") = load(a + 32),                          \
                    x2 __asm__("ymm14") = load(a + 64);                                                      \
    ADD_TO_COLUMN(sum[0], b[0], 0, 1, 2);                                                                    \
    ADD_TO_COLUMN(sum[1], b[1], 3, 4, 5);                                                                    \
    ADD_TO_COLUMN(sum[2], b[2], 6, 7, 8);                                                                    \
    ADD_TO_COLUMN(sum[3], b[3], 9, 10, 11)
