/* AVX2 with FMA: 16 registers of 32 bytes. */
#include <immintrin.h>

#define ISA_NAME "avx2"
#define ISA_TARGET "avx2,fma,bmi,popcnt"
#define VECTOR_BYTES 32
#define NR 4
#define FMA_PER_CYCLE 2
#define ISA_USABLE                                                                                           \
    (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma") && __builtin_cpu_supports("bmi"))

/* No masked store: it is slower than scalar stores on AMD's cores. */
#define WORDS_BELOW(n) _mm256_cmpgt_epi32(_mm256_set1_epi32(n), _mm256_setr_epi32(0, 1, 2, 3, 4, 5, 6, 7))
#define WORD_MASK(from, to) _mm256_andnot_si256(WORDS_BELOW(from), WORDS_BELOW(to))
#define LOAD_WORDS(into, p, from, to) _mm256_or_ps((__m256)(into), _mm256_maskload_ps(p, WORD_MASK(from, to)))

/* The micro-kernel takes every register. Left to choose among FMA's three forms, GCC spills the tile. */
#if TYPE % 2
#define ADD_PRODUCT(sum, x, y) __asm__("vfmadd231pd %2, %1, %0" : "+x"(sum) : "x"(x), "x"(y))
#else
#define ADD_PRODUCT(sum, x, y) __asm__("vfmadd231ps %2, %1, %0" : "+x"(sum) : "x"(x), "x"(y))
#endif
