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
