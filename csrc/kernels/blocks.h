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

#define SECOND_ELEMENT(i, unused) ((i / PARTS * 2 + (i >= REALS / 2)) * PARTS + i % PARTS)

/* The second load ends with the last element. */
INLINE vec load_every_second(const char *p) {
    return SHUFFLE(load(p), load(p + VECTOR_BYTES - ELEMENT_BYTES), SECOND_ELEMENT, 0);
}

/* Loads a block of rows in several columns, which share the work of finding the runs.
 * Lanes past the block's end hold zeros or copies of its last element. */
INLINE void load_blocks(int columns, vec *x, const char *data, const int64_t *cols, const int64_t *offsets,
                        uint32_t runs) {
    if (runs == REGULAR) {
        UNROLL for (int j = 0; j < columns; j++)
            x[j] = load(data + offsets[0] + cols[j]);
        return;
    }
    if (runs & STC_EVERY_SECOND) {
        UNROLL for (int j = 0; j < columns; j++)
            x[j] = load_every_second(data + offsets[0] + cols[j]);
        return;
    }
#ifdef LOAD_WORDS
    if (few_runs(runs)) {
        UNROLL for (int j = 0; j < columns; j++)
            x[j] = (vec){0};
        for (int from = 0, to; runs &= runs - 1; from = to) {
            to = __builtin_ctz(runs);
            UNROLL for (int j = 0; j < columns; j++) {
                void *start = vector_start(data + offsets[from] + cols[j], from);
                x[j] = (vec)LOAD_WORDS(x[j], start, from * ELEMENT_WORDS, to * ELEMENT_WORDS);
            }
        }
        return;
    }
#endif
    UNROLL for (int j = 0; j < columns; j++)
        x[j] = GATHER(ELEMENT_BYTES, data + cols[j] + offsets[lane]);
}

INLINE vec load_block(const char *base, const int64_t *offsets, uint32_t runs) {
    vec x;
    load_blocks(1, &x, base, &(int64_t){0}, offsets, runs);
    return x;
}

/* Column j comes from x[j * step]. */
INLINE void store_blocks(int columns, const vec *x, int step, char *data, const int64_t *cols,
                         const int64_t *offsets, uint32_t runs) {
    if (runs == REGULAR) {
        for (int j = 0; j < columns; j++) store(data + offsets[0] + cols[j], x[j * step]);
        return;
    }
#ifdef STORE_WORDS
    if (few_runs(runs)) {
        for (int from = 0, to; runs &= runs - 1; from = to) {
            to = __builtin_ctz(runs);
            for (int j = 0; j < columns; j++) {
                void *start = vector_start(data + offsets[from] + cols[j], from);
                STORE_WORDS(start, x[j * step], from * ELEMENT_WORDS, to * ELEMENT_WORDS);
            }
        }
        return;
    }
#endif
    for (int i = 0; i < filled_lanes(runs); i++) {
        char *row = data + offsets[i];
        for (int j = 0; j < columns; j++)
            memcpy(row + cols[j], (const char *)&x[j * step] + i * ELEMENT_BYTES, ELEMENT_BYTES);
    }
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
    UNROLL for (int i = 0; i < REALS; i++)
        if (i < count * PARTS) x[i] = real_at(p + i * REAL_BYTES);
#endif
    return x;
}

/* The same for up to a whole vector of elements that lie `step` apart, which is 1 or 2. */
INLINE vec load_spaced(const char *p, int step, int count) {
    if (step == 1) return count == LANES ? load(p) : load_first(p, count);
    if (count == LANES) return load_every_second(p);
    int first = (int)stc_min(LANES, 2 * count - 1), second = 2 * count - LANES;
    vec rest = second > 1 ? load_first(p + VECTOR_BYTES - ELEMENT_BYTES, second) : (vec){0};
    return SHUFFLE(load_first(p, first), rest, SECOND_ELEMENT, 0);
}

/* `count` elements that lie `stride` bytes apart, then copies of the last. */
INLINE vec load_strided(const char *p, int64_t stride, int count) {
    return GATHER(ELEMENT_BYTES, p + stc_min(lane, count - 1) * stride);
}

/* As many neighbouring columns as fill a piece, from a vector's worth of rows. */
INLINE void load_slab(vec x[PIECE_LANES], const char *const rows[LANES], int64_t offset) {
    UNROLL for (int j = 0; j < PIECE_LANES; j++)
        x[j] = GATHER(16, rows[lane * PIECE_LANES + j] + offset);
    transpose(PIECE_LANES, x);
}

/* Three vectors hold a vector's worth of real triples. As three is odd, those of one place in the triples all
 * lie in different lanes, so two blends collect them, and one permutation sorts them. */
#define IF_IN_SECOND(i, place) (i + REALS * ((i + REALS) % 3 == place))
#define IF_IN_THIRD(i, place) (i + REALS * ((i + 2 * REALS) % 3 == place))
#define OF_TRIPLE(i, place) ((3 * i + place) % REALS)
INLINE void split_triples(vec x[3]) {
    const vec first = x[0], second = x[1], third = x[2];
#define COLLECT(place)                                                                                       \
    x[place] = SHUFFLE(SHUFFLE(first, second, IF_IN_SECOND, place), third, IF_IN_THIRD, place),              \
    x[place] = SHUFFLE(x[place], x[place], OF_TRIPLE, place)
    COLLECT(0), COLLECT(1), COLLECT(2);
#undef COLLECT
}

INLINE void store_first(char *p, vec x, int count) {
#ifdef STORE_WORDS
    STORE_WORDS((void *)p, x, 0, count * ELEMENT_WORDS);
#else /* in halves, quarters and so on */
    const int bytes = count * ELEMENT_BYTES;
    if (bytes == VECTOR_BYTES) store(p, x);
#define STORE_PIECE(piece)                                                                                   \
    if (piece >= ELEMENT_BYTES && piece < VECTOR_BYTES && bytes & piece)                                     \
    memcpy(p, &x, piece % VECTOR_BYTES), p += piece, x = SHUFFLE(x, x, PARTNER, piece / REAL_BYTES)
    STORE_PIECE(32);
    STORE_PIECE(16);
    STORE_PIECE(8);
    STORE_PIECE(4);
#undef STORE_PIECE
#endif
}

INLINE bool is_zero(stc_scalar x) { return x.re == 0 && x.im == 0; }

/* Whether C takes the product with no factors. */
INLINE bool is_as_computed(const stc_slice *slice) {
    return slice->alpha.re == 1 && slice->alpha.im == 0 && is_zero(slice->beta);
}

/* C = weight x + keep C. With nothing to keep, C is not read. */
INLINE void update_block(char *base, const int64_t *offsets, uint32_t runs, vec x, stc_scalar weight,
                         stc_scalar keep) {
    if (PARTS == 1) weight.im = keep.im = 0;
    x = scale(x, weight);
    if (!is_zero(keep)) x += scale(load_block(base, offsets, runs), keep);
    store_blocks(1, &x, 0, base, &(int64_t){0}, offsets, runs);
}
