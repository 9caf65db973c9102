/* The C engine without Python, for the sanitizers and for other architectures under emulation.
 * Every usable kernel runs every route and variant on small integers, which must come out exact. */
#include <complex.h>
#include <pthread.h>
#include <stdatomic.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "engine/engine.h"
#include "engine/kernel.h"
#include "run/probe.h"

static atomic_int passed, failed;

static double complex get(const void *data, int type, int64_t offset) {
    const void *p = (const char *)data + offset;
    if (type == STC_FLOAT32) return *(const float *)p;
    if (type == STC_FLOAT64) return *(const double *)p;
    return type == STC_COMPLEX64 ? *(const float complex *)p : *(const double complex *)p;
}

static void *small_integers(int type, int64_t count, unsigned *seed) {
    void *data = malloc((size_t)(count * stc_type_bytes(type)));
    for (int64_t i = 0; i < count * (1 + stc_is_complex(type)); i++) {
        if (stc_real_type(type) == STC_FLOAT32)
            ((float *)data)[i] = (float)(rand_r(seed) % 5 - 2);
        else
            ((double *)data)[i] = rand_r(seed) % 5 - 2;
    }
    return data;
}

static int64_t count_of(const stc_axis axes[4], int operand) {
    int64_t count = 1;
    for (int d = 0; d < 4; d++) count *= axes[d].stride[operand] ? axes[d].length : 1;
    return count;
}

/* C = 2 A B - C, on dense arrays over the step's four axes, of which the last is summed. */
static void check_step(stc_step step, const stc_axis axes[4], unsigned seed) {
    const int type = step.type[STC_C];
    const int64_t outputs = count_of(axes, STC_C);
    unsigned c_seed = seed + 1, same_seed = c_seed;
    void *a = small_integers(type, count_of(axes, STC_A), &seed);
    void *b = small_integers(type, count_of(axes, STC_B), &seed);
    void *c = small_integers(type, outputs, &c_seed), *before = small_integers(type, outputs, &same_seed);

    stc_watch watch;
    stc_watch_start(&watch, NULL, 16);
    step.workspace = stc_workspace_bytes(&step);
    bool right = stc_run(&step, a, b, c, (stc_scalar){2, 0}, (stc_scalar){-1, 0}, &watch) == STC_OK;
    for (int64_t entry = 0; entry < outputs; entry++) {
        int64_t at[3] = {0}, rest = entry;
        for (int d = 0; d < 3; rest /= axes[d++].length)
            for (int x = STC_A; x <= STC_C; x++) at[x] += rest % axes[d].length * axes[d].stride[x];
        double complex sum = 0;
        for (int64_t p = 0; p < axes[3].length; p++)
            sum += get(a, type, at[STC_A] + p * axes[3].stride[STC_A]) *
                   get(b, type, at[STC_B] + p * axes[3].stride[STC_B]);
        right &= get(c, type, at[STC_C]) == 2 * sum - get(before, type, at[STC_C]);
    }
    if (step.levels) {
        stc_magnitudes found;
        right &= stc_scan(&step, STC_A, a, &found, NULL, &watch) == STC_OK;
        right &= found.min_mean > 0.3 && found.max_square <= 4 && found.max_peakness > 1;
    }
    stc_watch_end(&watch);
    if (!right)
        printf("WRONG: %s, type %d, route %d, variant %d, %d levels\n", stc_describe_isa(step.isa).name, type,
               step.route, step.variant, step.levels);
    atomic_fetch_add(right ? &passed : &failed, 1);
    free(a), free(b), free(c), free(before);
}

/* C[x, j, y] from A[., ., .] B[., .], where m is (x, y), and `transposed` puts k first in A and B. */
static void check(stc_step step, int64_t x, int64_t y, int64_t n, int64_t k, bool transposed, unsigned seed) {
    const int64_t e = stc_type_bytes(step.type[STC_C]), m = x * y, row = transposed ? k * e : e;
    stc_axis axes[4] = {{x, {row, 0, e}},
                        {y, {x * row, 0, x * n * e}},
                        {n, {0, row, x * e}},
                        {k, {transposed ? e : m * e, transposed ? e : n * e, 0}}};
    step.batch = (stc_bundle){.size = 1}, step.k = (stc_bundle){axes + 3, 1, k};
    step.m = step.route == STC_DOT ? (stc_bundle){axes, 3, m * n} : (stc_bundle){axes, 2, m};
    step.n = step.route == STC_DOT ? step.batch : (stc_bundle){axes + 2, 1, n};
    if (step.route == STC_DIRECT)
        step.m = (stc_bundle){axes, 1, x}, step.batch = (stc_bundle){axes + 1, 1, y};
    step.staged[STC_A] = (step.route == STC_LANES || step.route == STC_DIRECT) && transposed;
    check_step(step, axes, seed);
}

/* C[z, i, j] from A[z, i, .] B[z, j, .], with z innermost. */
static void check_lane_tiles(stc_step step, int64_t z, unsigned seed) {
    enum { M = 3, N = 5, K = 4 };
    const int64_t e = stc_type_bytes(step.type[STC_C]), run = z * e;
    stc_axis axes[4] = {
        {z, {e, e, e}}, {M, {run, 0, run}}, {N, {0, run, M * run}}, {K, {M * run, N * run, 0}}};
    step.route = STC_LANE_TILES, step.mc = 32, step.nc = M, step.m_parts = 1, step.n_parts = 2;
    step.batch = (stc_bundle){.size = 1}, step.m = (stc_bundle){axes, 1, z};
    step.n = (stc_bundle){axes + 1, 2, M * N}, step.k = (stc_bundle){axes + 3, 1, K};
    step.staged[STC_A] = step.staged[STC_B] = seed % 2;
    check_step(step, axes, seed);
}

/* The planner too: "ik,kj->ij" on operands with `sectors` zero blocks, or "ik,jk->ij" on one and itself. */
static void check_planned(int isa, int type, int sectors, bool gram, stc_forced forced) {
    enum { N = 70 };
    int64_t e = stc_type_bytes(type);
    const int64_t expression[] = {3, 2, 1, 0, 1, 0, 2, 0, 2, 2, gram ? 1 : 2, gram ? 2 : 1, 0, 1, 2, 0, 1};
    const int64_t layouts[] = {type, 2, N, N, N * e, e, type, 2, N, N, N * e, e};
    stc_options options = {{isa, 1536, 8192, 16384, 3e9, 1e10, 1e10},
                           STC_CLASSICAL,
                           .structure = true,
                           .threads = 3,
                           .cpus = 16,
                           .forced = forced};
    options.forced.structure = options.forced.threads = true;
    unsigned seed = 5;
    char *a = small_integers(type, N * N, &seed), *c = small_integers(type, N * N, &seed);
    for (int i = 0; i < N * N; i++)
        if ((i / N + i % N) % sectors) memset(a + i * e, 0, (size_t)e);
    stc_plan *plan = NULL;
    stc_outcome outcome = {0};
    stc_call call = {{1, 0}, .outcomes = &outcome};
    bool right = stc_make_plan(expression, layouts, false, -1, &options, &plan) == STC_OK &&
                 stc_execute(plan, (char *[]){a, a, c}, &call) == STC_OK &&
                 outcome.structure == (sectors > 1 ? STC_ZERO_BLOCKS : STC_GRAM) &&
                 outcome.in_one_pass == forced.one_pass && outcome.one_by_one == forced.sparse;
    for (int i = 0; i < N * N && right; i++) {
        double complex sum = 0;
        for (int p = 0; p < N; p++)
            sum +=
                get(a, type, (i / N * N + p) * e) * get(a, type, (gram ? i % N * N + p : p * N + i % N) * e);
        right = get(c, type, i / N * plan->strides[0] + i % N * plan->strides[1]) == sum;
    }
    if (!right) printf("WRONG: %s, type %d, %d sectors\n", stc_describe_isa(isa).name, type, sectors);
    atomic_fetch_add(right ? &passed : &failed, 1);
    if (plan) stc_free_plan(plan);
    free(a), free(c);
}

/* Sparse non-zeros call for a scan only if they keep to sectors. Both kinds break up a square sample. */
static void check_probe(int isa, int type, int sectors) {
    enum { N = 400 };
    const int64_t e = stc_type_bytes(type);
    stc_axis axes[3] = {{N, {N * e, 0, e}}, {N, {0, e, N * e}}, {N, {e, N * e, 0}}};
    stc_step step = {isa, STC_PACKED, {type, type, type}, .threads = 2, .batch = {.size = 1}};
    step.m = (stc_bundle){axes, 1, N}, step.n = (stc_bundle){axes + 1, 1, N};
    step.k = (stc_bundle){axes + 2, 1, N};
    unsigned seed = 3;
    char *a = small_integers(type, N * N, &seed);
    for (int i = 0; i < N * N; i++)
        if ((i / N + i % N) % sectors || rand_r(&seed) % 24 >= sectors) memset(a + i * e, 0, (size_t)e);
    const stc_options options = {{isa, 1536, 8192, 16384, 3e9, 1e11, 1e10}, .forced.sparse = -1};
    const bool right = (stc_probe(&step, (char *[]){a, a}, 1e-3, &options).left < 1) == (sectors > 1);
    if (!right) printf("WRONG: the probe of type %d, %d sectors\n", type, sectors);
    atomic_fetch_add(right ? &passed : &failed, 1);
    free(a);
}

static void *check_kernel(void *argument) {
    int isa = (int)(intptr_t)argument / 4, type = (int)(intptr_t)argument % 4;
    for (unsigned turn = 0; turn < 2; turn++) {
        stc_step base = {isa,          STC_PACKED,   {type, type, type}, .mc = 50,         .nc = 20,
                         .kc = 9,      .kr = 4,      .threads = 3,       .batch_parts = 1, .m_parts = 1,
                         .n_parts = 1, .k_parts = 1, .group = 1};
        int64_t x = turn ? 19 : 32;
        for (int variant = 0; variant < 10; variant++) {
            stc_step step = base;
            step.scheme = variant < 7 ? STC_222 : variant - 6;
            step.shared = true, step.levels = step.scheme ? 1 : (variant + 2) / 3;
            step.variant = step.levels ? variant % 3 : STC_ABC;
            step.three_real = stc_is_complex(type) && (variant + turn) % 2;
            check(step, x, 3, 27, 43, turn, turn);
            step.paired = stc_paired_kernel(isa, stc_product_type(&step)), step.balance = 2;
            if (step.paired && step.variant != STC_NAIVE) check(step, x, 3, 27, 43, turn, turn);
        }
        for (int route = STC_PACKED; route <= STC_DOT; route++) {
            stc_step step = base;
            step.route = route, step.m_parts = 4, step.unpacked_b = route == STC_PACKED, step.kc = 24;
            check(step, x, 3, 27, 43, turn, turn);
            step.unpacked_a = step.unpacked_b, step.unpacked_b = false;
            if (step.unpacked_a) check(step, x, 3, 27, 43, turn, turn);
        }
    }
    stc_step tiles = {isa,          STC_DOT_TILES, {type, type, type}, .mc = 21,
                      .nc = 7,      .kc = 24,      .threads = 3,       .batch_parts = 1,
                      .m_parts = 2, .n_parts = 1,  .k_parts = 1,       .group = 1};
    check(tiles, 19, 3, 7, 43, true, 0);
    stc_step direct = tiles;
    direct.route = STC_DIRECT, direct.mc = 2, direct.m_parts = 1, direct.batch_parts = 2;
    for (int64_t x = 3; x < 70; x += 11)
        check(direct, x, 5, 7, 43, false, 0), check(direct, x, 5, 7, 24, true, 0);
    for (unsigned z = 16; z < 80; z += 7) check_lane_tiles(tiles, z, z);
    check_planned(isa, type, 3, false, (stc_forced){0}), check_planned(isa, type, 1, true, (stc_forced){0});
    check_planned(isa, type, 3, true, (stc_forced){.one_pass = true});
    check_planned(isa, type, 9, false, (stc_forced){.sparse = 1});
    for (int sectors = 1; sectors <= 3; sectors++) check_probe(isa, type, sectors);
    return NULL;
}

int main(void) {
    for (int isa = 0; stc_describe_isa(isa).name; isa++) {
        stc_isa found = stc_describe_isa(isa);
        printf("%s: %s\n", found.name, found.usable ? "running" : "NOT RUN, as this CPU lacks it");
        pthread_t callers[4]; /* one for each type, all contending for the pool */
        for (int type = 0; found.usable && type < 4; type++)
            pthread_create(&callers[type], NULL, check_kernel, (void *)(intptr_t)(4 * isa + type));
        for (int type = 0; found.usable && type < 4; type++) pthread_join(callers[type], NULL);
    }
    stc_release_workspace();
    printf("engine: %d passed, %d failed\n", passed, failed);
    return failed || !passed;
}
