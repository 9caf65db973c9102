/* AVX-512: 32 registers of 64 bytes. */
#include <immintrin.h>

#define ISA_NAME "avx512"
#define ISA_TARGET "avx512f,avx512dq,avx512vl,avx2,fma,bmi,popcnt,prfchw"
#define VECTOR_BYTES 64
#define NR 8
#define FMA_PER_CYCLE 2

/* These also ask whether the operating system saves the registers. */
#define ISA_USABLE                                                                                           \
    (__builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq") &&                              \
     __builtin_cpu_supports("avx512vl") && __builtin_cpu_supports("bmi"))

/* Loads into, or stores from, the 32-bit words `from` to `to` - 1 of a vector, touching no other memory. */
#define WORD_MASK(from, to) (__mmask16)((1u << (to)) - (1u << (from)))
#define LOAD_WORDS(into, p, from, to) _mm512_mask_loadu_ps((__m512)(into), WORD_MASK(from, to), p)
#define STORE_WORDS(p, x, from, to) _mm512_mask_storeu_ps(p, WORD_MASK(from, to), (__m512)(x))

/* A vector from 16 bytes at each address, or at one. */
#define JOIN_PIECES(at) INSERT(INSERT(INSERT(_mm512_castps128_ps512(PIECE(at[0])), at, 1), at, 2), at, 3)
#define REPEAT_PIECE(p) _mm512_broadcast_f32x4(PIECE(p))
#define INSERT(x, at, i) _mm512_insertf32x4(x, PIECE(at[i]), i)
#define PIECE(p) _mm_loadu_ps((const float *)(p))

/* A step takes three cache lines of A from L2, which is more than Intel's cores fetch by themselves. */
#define A_AHEAD 768
/* A store that misses waits for its line, and an unaligned one for two. */
#define CLAIMS_LINES 1

#define STREAM(p, x) _mm512_stream_ps((float *)(p), (__m512)(x))
#define END_STREAMS() _mm_sfence()

/* The broadcast is the integer one, as in avx2.h. */
#if TYPE % 2
#define SUFFIX "d "
#define BROADCAST "vpbroadcastq "
#define NONZERO_REALS(x) _mm512_cmp_pd_mask((__m512d)(x), _mm512_setzero_pd(), _CMP_NEQ_UQ)
#else
#define SUFFIX "s "
#define BROADCAST "vpbroadcastd "
#define NONZERO_REALS(x) _mm512_cmp_ps_mask((__m512)(x), _mm512_setzero_ps(), _CMP_NEQ_UQ)
#endif

/* Left to allot the registers, GCC moves and spills a whole tile's vectors within the loop. */
#define ADD_TO_COLUMN(sum, y, r0, r1, r2)                                                                    \
    {                                                                                                        \
        register vec s0 __asm__("zmm" #r0) = sum[0], s1 __asm__("zmm" #r1) = sum[1],                         \
                                      s2 __asm__("zmm" #r2) = sum[2];                                        \
        __asm__ volatile(BROADCAST "%6, %%zmm31\n vfmadd231p" SUFFIX "%3, %%zmm31, %0\n"                     \
                                   "vfmadd231p" SUFFIX "%4, %%zmm31, %1\n vfmadd231p" SUFFIX                 \
                                   "%5, %%zmm31, %2"                                                         \
                         : "+v"(s0), "+v"(s1), "+v"(s2)                                                      \
                         : "v"(x0), "v"(x1), "v"(x2), "m"(*y)                                                \
                         : "xmm31");                                                                         \
        sum[0] = s0, sum[1] = s1, sum[2] = s2;                                                               \
    }
#define ADD_TO_WHOLE_TILE(sum, a, b)                                                                         \
    register vec x0 __asm__("zmm28") = load(a), x1 __asm__("zmm29") = load(a + 64),                          \
                    x2 __asm__("zmm30") = load(a + 128);                                                     \
    ADD_TO_COLUMN(sum[0], b[0], 4, 5, 6);                                                                    \
    ADD_TO_COLUMN(sum[1], b[1], 7, 8, 9);                                                                    \
    prefetch_near(a, A_AHEAD);                                                                               \
    ADD_TO_COLUMN(sum[2], b[2], 10, 11, 12);                                                                 \
    ADD_TO_COLUMN(sum[3], b[3], 13, 14, 15);                                                                 \
    prefetch_near(a, A_AHEAD + 64);                                                                          \
    ADD_TO_COLUMN(sum[4], b[4], 16, 17, 18);                                                                 \
    ADD_TO_COLUMN(sum[5], b[5], 19, 20, 21);                                                                 \
    prefetch_near(a, A_AHEAD + 128);                                                                         \
    ADD_TO_COLUMN(sum[6], b[6], 22, 23, 24);                                                                 \
    ADD_TO_COLUMN(sum[7], b[7], 25, 26, 27)
