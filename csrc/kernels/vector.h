/* The vector type and its arithmetic. A complex vector holds real and imaginary parts in turn. */
#if TYPE % 2
typedef double real;
typedef int64_t real_bits;
#define REAL_BYTES 8
#else
typedef float real;
typedef int32_t real_bits;
#define REAL_BYTES 4
#endif

#define PARTS (1 + TYPE / 2) /* reals in an element */
#define REALS (VECTOR_BYTES / REAL_BYTES)
#define LINE_VECTORS (64 / VECTOR_BYTES)
#define LANES (REALS / PARTS)
#define ELEMENT_BYTES (REAL_BYTES * PARTS)
#define PIECE_LANES (16 / ELEMENT_BYTES) /* wide vectors shuffle fastest within pieces of 16 bytes */

#ifdef STC_SANITIZED /* instrumenting the unrolled code would take the compiler many minutes */
#define INLINE static inline __attribute__((unused))
#define UNROLL
#else
#define INLINE static inline __attribute__((always_inline, unused))
#ifdef __clang__
#define UNROLL _Pragma("clang loop unroll(full)")
#else
#define UNROLL _Pragma("GCC unroll 32")
#endif
#endif

/* A Gram product is symmetric only if every loop fuses the same terms. Left to itself, clang skips some. */
#ifdef __clang__
#pragma clang fp contract(on)
#endif

typedef real vec __attribute__((vector_size(VECTOR_BYTES)));
typedef real_bits vec_bits __attribute__((vector_size(VECTOR_BYTES)));

/* EACH(f, x) is the list f(0, x), f(1, x), ... with an entry for each real of a vector. */
#define EACH_2(f, x, i) f((i), x), f((i + 1), x)
#define EACH_4(f, x, i) EACH_2(f, x, i), EACH_2(f, x, i + 2)
#define EACH_8(f, x, i) EACH_4(f, x, i), EACH_4(f, x, i + 4)
#if REALS == 2
#define EACH(f, x) EACH_2(f, x, 0)
#elif REALS == 4
#define EACH(f, x) EACH_4(f, x, 0)
#elif REALS == 8
#define EACH(f, x) EACH_8(f, x, 0)
#else
#define EACH(f, x) EACH_8(f, x, 0), EACH_8(f, x, 8)
#endif

/* The same with an entry for each 8 bytes. */
#if VECTOR_BYTES == 16
#define EACH_PAIR(f, x) EACH_2(f, x, 0)
#elif VECTOR_BYTES == 32
#define EACH_PAIR(f, x) EACH_4(f, x, 0)
#else
#define EACH_PAIR(f, x) EACH_8(f, x, 0)
#endif

/* Real i of the result is real f(i, x) of the two vectors laid end to end. */
#ifdef __clang__
#define SHUFFLE(first, second, f, x) __builtin_shufflevector(first, second, EACH(f, x))
#else
#define SHUFFLE(first, second, f, x) __builtin_shuffle(first, second, (vec_bits){EACH(f, x)})
#endif

#define SAME(i, x) (x)
#define ALTERNATE(i, pair) (pair)[i % 2]
#define PARTNER(i, distance) ((i ^ (distance)) % REALS)
#define PART_OF_PAIR(i, part) (i / 2 * 2 + part)
#define EVERY_OTHER(i, part) (2 * i + part)
#define DOUBLED(i, start) (start + i / 2)
#define LOW_HALVES(i, half) (i & (half) ? REALS + i - (half) : i)
#define HIGH_HALVES(i, half) (i & (half) ? REALS + i : (i + (half)) % REALS)

typedef vec unaligned_vec __attribute__((aligned(REAL_BYTES), may_alias));

INLINE vec load(const char *p) { return *(const unaligned_vec *)p; }
INLINE void store(char *p, vec x) { *(unaligned_vec *)p = x; }
#ifdef STREAM /* a store that bypasses the caches, to an aligned vector */
#define HAS_STREAMS 1
#else
#define HAS_STREAMS 0
#define STREAM(p, x) store(p, x)
#define END_STREAMS() (void)0
#endif
#ifndef CLAIMS_LINES /* whether to ask for a line of C, into L1, shortly before it is written */
#define CLAIMS_LINES 0
#endif
#ifdef __x86_64__ /* where the compiler would load a vector again for each use */
#define IN_REGISTER(x) __asm__("" : "+v"(x))
#else
#define IN_REGISTER(x) (void)0
#endif
INLINE real real_at(const char *p) { return *(const real *)p; }
INLINE vec splat(real x) { return (vec){EACH(SAME, x)}; }

#ifndef JOIN_PIECES
#define JOIN_PIECES(at) load(at[0])
#define REPEAT_PIECE(p) load(p)
#endif
#define REAL_FROM(i, at) real_at(at[i])
INLINE vec gather_from(int bytes, const char *const *at) {
    if (bytes == 16) return (vec)JOIN_PIECES(at);
    if (bytes == REAL_BYTES) return (vec){EACH(REAL_FROM, at)};
    typedef double pair __attribute__((aligned(4), may_alias)); /* only moved, so any bits will do */
    typedef double pairs __attribute__((vector_size(VECTOR_BYTES)));
#define PAIR_FROM(i, at) *(const pair *)at[i]
    return (vec)(pairs){EACH_PAIR(PAIR_FROM, at)};
}

/* A vector from 4, 8 or 16 bytes at a time, with an address for each `lane`. */
#define GATHER(bytes, address)                                                                               \
    ({                                                                                                       \
        const char *sources[REALS] = {0};                                                                    \
        UNROLL for (int lane = 0; lane < VECTOR_BYTES / (bytes); lane++)                                     \
            sources[lane] = address;                                                                         \
        gather_from(bytes, sources);                                                                         \
    })

INLINE vec alternate(real even, real odd) {
    const real pair[2] = {even, odd};
    return (vec){EACH(ALTERNATE, pair)};
}

/* From its two parts, GCC may build a complex one in memory, and then stalls on loading it. */
INLINE vec splat_element(const char *p) {
    return ELEMENT_BYTES == 16 ? (vec)REPEAT_PIECE(p) : GATHER(ELEMENT_BYTES, p);
}
INLINE vec magnitude(vec x) { return (vec)((vec_bits)x & ~(vec_bits)splat(-0.0f)); }
INLINE vec times_i(vec x) {
    return (vec)((vec_bits)SHUFFLE(x, x, PARTNER, 1) ^ (vec_bits)alternate(-0.0f, 0));
}

/* A real factor leaves the parts apart, so that an infinity in one makes no NaN in the other. */
INLINE vec scale(vec x, stc_scalar by) {
    return by.im == 0 ? x * (real)by.re : x * (real)by.re + times_i(x) * (real)by.im;
}

/* A sum of products x y, element by element. Those with y's real and imaginary parts stay apart until the
 * end. That spares each term a shuffle, and rounds alike if x and y change places, as in a Gram product. */
typedef struct {
    vec by_real, by_imaginary;
} product_sum;

INLINE void add_product(product_sum *sum, vec x, vec y, bool y_is_one) {
    if (PARTS == 1) {
        sum->by_real += x * y;
    } else if (y_is_one) {
        sum->by_real += x;
    } else {
        IN_REGISTER(x);
        sum->by_real += x * SHUFFLE(y, y, PART_OF_PAIR, 0);
        sum->by_imaginary += x * SHUFFLE(y, y, PART_OF_PAIR, 1);
    }
}

INLINE vec total_of(product_sum sum) {
    return PARTS == 1 ? sum.by_real : sum.by_real + times_i(sum.by_imaginary);
}

/* A sum that `resumes` starts from an earlier total. A complex one adds it last, to keep the symmetry. */
INLINE product_sum resume_sum(bool resumes, const vec *earlier) {
    return (product_sum){PARTS == 1 && resumes ? *earlier : (vec){0}};
}
INLINE vec resumed_total(vec total, bool resumes, const vec *earlier) {
    return PARTS == 2 && resumes ? *earlier + total : total;
}

/* Leaves the sum of all elements in the first. */
INLINE vec add_across(vec x) {
    if (REALS > 8) x += SHUFFLE(x, x, PARTNER, 8);
    if (REALS > 4) x += SHUFFLE(x, x, PARTNER, 4);
    if (REALS > 2) x += SHUFFLE(x, x, PARTNER, 2);
    if (PARTS == 1) x += SHUFFLE(x, x, PARTNER, 1);
    return x;
}

/* Swaps the off-diagonal squares of `half` reals a side. */
#define SWAP_SQUARES(x, side, half)                                                                          \
    UNROLL for (int i = 0; i < LANES; i++) {                                                                 \
        if (i >= side || half < PARTS || half >= side * PARTS || i & (half) / PARTS) continue;               \
        vec upper = x[i], lower = x[i + (half) / PARTS];                                                     \
        x[i] = SHUFFLE(upper, lower, LOW_HALVES, half % REALS);                                              \
        x[i + (half) / PARTS] = SHUFFLE(upper, lower, HIGH_HALVES, half % REALS);                            \
    }

/* Transposes each square of `side` elements that so many vectors hold. */
INLINE void transpose(int side, vec *x) {
    SWAP_SQUARES(x, side, 1);
    SWAP_SQUARES(x, side, 2);
    SWAP_SQUARES(x, side, 4);
    SWAP_SQUARES(x, side, 8);
}

/* Hints may point anywhere, so their addresses are made without pointer arithmetic. */
INLINE void prefetch_near(const void *p, int64_t offset) {
    __builtin_prefetch((char *)((uintptr_t)p + offset), 0, 3);
}
/* Also takes the line from any core that has read it. */
INLINE void prefetch_to_write(const void *p, int64_t offset) {
    __builtin_prefetch((char *)((uintptr_t)p + offset), 1, 3);
}
INLINE void prefetch_far(const void *p, int64_t offset) {
    __builtin_prefetch((char *)((uintptr_t)p + offset), 0, 2);
}
/* See fetches_far in stc_step. No plan asks for it with narrower vectors, which are spared the branch. */
INLINE void prefetch_stream(bool is_far, const void *p, int64_t offset) {
    VECTOR_BYTES == 64 && is_far ? prefetch_far(p, offset) : prefetch_near(p, offset);
}
