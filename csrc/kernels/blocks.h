/* Moves one block of a scatter vector, a vector's worth of elements, between memory and a register.
 * A regular block is one access, a few runs are one masked access each, and the rest is gathered. */
#define REGULAR (1u | 1u << LANES)
#define ELEMENT_WORDS (ELEMENT_BYTES / 4)

INLINE int filled_lanes(uint32_t runs) { return (int)stc_min(LANES, 31 - __builtin_clz(runs)); }
INLINE bool few_runs(uint32_t runs) { return __builtin_popcount(runs) - 1 <= (LANES + 3) / 3; }

/* Where a vector would start whose element `lane` lies at p. */
INLINE void *vector_start(const char *p, int lane) {
    return (void *)((uintptr_t)p - (unsigned)lane * ELEMENT_BYTES);
}

#define GATHERED(i, offsets) real_at(base + offsets[i / PARTS] + i % PARTS * REAL_BYTES)

/* Lanes past the block's end hold zeros or copies of its last element. */
INLINE vec load_block(const char *base, const int64_t *offsets, uint32_t runs) {
    if (runs == REGULAR) return load(base + offsets[0]);
#ifdef LOAD_WORDS
    if (few_runs(runs)) {
        vec x = {0};
        for (int from = 0, to; runs &= runs - 1; from = to) {
            to = __builtin_ctz(runs);
            x = (vec)LOAD_WORDS(x, vector_start(base + offsets[from], from), from * ELEMENT_WORDS,
                                to * ELEMENT_WORDS);
        }
        return x;
    }
#endif
    return (vec){EACH(GATHERED, offsets)};
}

INLINE void store_block(char *base, const int64_t *offsets, uint32_t runs, vec x) {
    if (runs == REGULAR) {
        store(base + offsets[0], x);
        return;
    }
#ifdef STORE_WORDS
    if (few_runs(runs)) {
        for (int from = 0, to; runs &= runs - 1; from = to) {
            to = __builtin_ctz(runs);
            STORE_WORDS(vector_start(base + offsets[from], from), x, from * ELEMENT_WORDS,
                        to * ELEMENT_WORDS);
        }
        return;
    }
#endif
    char elements[LANES][ELEMENT_BYTES];
    store(elements[0], x);
    for (int i = 0; i < filled_lanes(runs); i++) memcpy(base + offsets[i], elements[i], ELEMENT_BYTES);
}

/* Clears all but the first `count` elements. */
#define LANE_OF(i, unused) (i / PARTS)
INLINE vec keep_first(vec x, int count) {
    return (vec)((vec_bits)x & ((vec_bits){EACH(LANE_OF, 0)} < count));
}

/* The first `count` elements at p, then zeros. */
INLINE vec load_first(const char *p, int count) {
    vec x = {0};
#ifdef LOAD_WORDS
    x = (vec)LOAD_WORDS(x, (const void *)p, 0, count * ELEMENT_WORDS);
#else
    UNROLL for (int i = 0; i < REALS; i++) if (i < count * PARTS) x[i] = real_at(p + i * REAL_BYTES);
#endif
    return x;
}

INLINE bool is_zero(stc_scalar x) { return x.re == 0 && x.im == 0; }

/* C = weight x + keep C. With nothing to keep, C is not read. */
INLINE void update_block(char *base, const int64_t *offsets, uint32_t runs, vec x, stc_scalar weight,
                         stc_scalar keep) {
    if (PARTS == 1) weight.im = keep.im = 0;
    x = scale(x, weight);
    if (!is_zero(keep)) x += scale(load_block(base, offsets, runs), keep);
    store_block(base, offsets, runs, x);
}
