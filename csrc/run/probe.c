#include "run/probe.h"

#include <math.h>

#include "plan/choice.h"
#include "run/components.h"
#include "run/glimpses.h"
#include "run/sparse.h"

enum {
    GLANCE = 24,
    LEAST_SAMPLE = 12,
    MOST_SAMPLE = 64,
    LARGE_SIDE = 4,       /* of a block in the sample that is more than chance */
    TRUSTED_NONZEROS = 4, /* in a row of the sample, from which it needs no window */
};
static const double SECONDS_PER_ENTRY = 20e-9;    /* read at random */
static const double SECONDS_PER_NEIGHBOUR = 1e-9; /* read beside the last */
static const double PROBE_SHARE = 0.01;           /* of the step's time, that one look may take */
static const double WORTHWHILE = 0.9;             /* of the dense time, that blocks must come in under */
static const double SPARSE_MARGIN = 0.75; /* of its time and room, as a density is only roughly known */
static const double BAND_SHARE = 0.6;     /* of the blocks' overhead, for one in long runs */
static const double LEAST_REACH = 0.05;   /* of a walk, to be compared with the indices in use */

/* Some rows and columns of each operand, at as many indices of k. */
typedef struct {
    double left;       /* the share of its work that blocks leave */
    double density[2]; /* of non-zeros */
    int large_blocks;
    bool is_one_block; /* and a large one */
} sample;

static int64_t pick(const stc_bundle *bundle, int operand, int number, uint64_t salt) {
    return stc_offset(bundle, operand, stc_random_below(bundle->size, number, salt));
}

static bool shows_zeros(const stc_step *step, char *const data[2]) {
    int zeros = 0;
    for (int x = STC_A; x <= STC_B; x++)
        for (int i = 0; i < GLANCE; i++) {
            int64_t offset = pick(x == STC_A ? &step->m : &step->n, x, i, 1) + pick(&step->k, x, i, 2);
            zeros += !stc_is_nonzero(data[x] + pick(&step->batch, x, i, 3) + offset, step->type[x]);
        }
    return zeros > 1;
}

static sample take_sample(const stc_step *step, const char *const data[2], int side) {
    sample seen = {0};
    int32_t parent[3 * MOST_SAMPLE], sizes[MOST_SAMPLE][3];
    uint8_t marks[3 * MOST_SAMPLE];
    stc_graph graph = {{0, side, 2 * side, 3 * side}, parent, marks};
    stc_clear_graph(&graph);
    for (int x = STC_A; x <= STC_B; x++) {
        int64_t depths[MOST_SAMPLE], nonzeros = 0;
        for (int p = 0; p < side; p++) depths[p] = pick(&step->k, x, p, 4);
        for (int i = 0; i < side; i++) {
            const char *line = data[x] + pick(x == STC_A ? &step->m : &step->n, x, i, 5 + (uint64_t)x);
            uint64_t found = stc_mark_nonzeros(line, depths, side, step->type[x]);
            for (; found; found &= found - 1, nonzeros++) {
                int32_t kept = x * side + i, depth = 2 * side + __builtin_ctzll(found);
                stc_join(&graph, kept, depth), marks[kept] = 1, marks[depth] |= (uint8_t)(1 << x);
            }
        }
        seen.density[x] = (double)(nonzeros + 1) / (side * side);
    }
    const double work = stc_measure_components(&graph, sizes);
    seen.left = work / (side * side * side);
    for (int root = 0; root < side; root++) {
        const int32_t *size = sizes[root];
        if (stc_min(stc_min(size[0], size[1]), size[2]) < LARGE_SIDE) continue;
        seen.large_blocks++, seen.is_one_block = size[0] * size[1] * size[2] == work;
    }
    return seen;
}

static stc_lines lines_of(const stc_step *step, int operand, const char *data, stc_axes room[2]) {
    return (stc_lines){stc_kernel_for(step->isa, step->type[operand]),
                       data,
                       operand,
                       step->type[operand],
                       stc_memory_side(step, operand, true, &room[0]),
                       stc_memory_side(step, operand, false, &room[1])};
}

/* Whether a walk along the operand reaches nearly all the indices that it uses. */
static bool is_band(const stc_lines *lines, int64_t reads) {
    const double reach = stc_walk(lines, reads);
    return reach > STC_NEARLY_ALL ||
           (reach > LEAST_REACH && reach > STC_NEARLY_ALL * stc_used_share(lines, false, reads));
}

/* The share of work that is left without the lines that are all zero. */
static double left_by_used_lines(const stc_step *step, const stc_lines lines[2], int64_t reads) {
    double kept = 1, depths = 1;
    for (int x = STC_A; x <= STC_B; x++) {
        const bool along_k = stc_lies_along_k(step, x);
        kept *= stc_used_share(&lines[x], along_k, reads);
        depths = fmin(depths, stc_used_share(&lines[x], !along_k, reads));
    }
    return kept * depths;
}

/* Whether non-zeros that fall at random would repay the scan, multiplied one by one. */
static bool are_few(const stc_step *step, const stc_machine *machine, const double density[2],
                    double seconds) {
    const double k = (double)step->k.size;
    const double per_depth[2] = {density[STC_A] * (double)step->m.size,
                                 density[STC_B] * (double)step->n.size};
    for (int x = STC_A; x <= STC_B; x++)
        if (per_depth[x] * k > SPARSE_MARGIN * (double)stc_sparse_room(step, x)) return false;
    const double products = per_depth[STC_A] * per_depth[STC_B] * k;
    return stc_predict_blocks(step, machine, 0, 0) + stc_predict_sparse(step, machine, products) <
           SPARSE_MARGIN * seconds;
}

stc_prospect stc_probe(const stc_step *step, char *const data[2], double seconds,
                       const stc_options *options) {
    const stc_machine *machine = &options->machine;
    const stc_prospect none = {1};
    if (!shows_zeros(step, data)) return none;
    const char *entry[2];
    for (int x = STC_A; x <= STC_B; x++) entry[x] = data[x] + pick(&step->batch, x, 0, 7);
    int side = MOST_SAMPLE;
    while (side > LEAST_SAMPLE && 2 * side * side * SECONDS_PER_ENTRY > PROBE_SHARE * seconds) side -= 4;
    sample seen = take_sample(step, entry, side);
    if (seen.left == 1) return none;
    const bool may_pay = stc_predict_blocks(step, machine, seen.left, seconds) < WORTHWHILE * seconds;
    const int denser = seen.density[STC_B] > seen.density[STC_A]; /* which takes fewer entries to judge */
    const bool is_sparse = seen.density[!denser] * side < TRUSTED_NONZEROS;
    const bool in_one_pass =
        !seen.is_one_block && stc_predict_one_pass(step, machine, seen.left, seconds) < WORTHWHILE * seconds;
    const bool may_be_few = is_sparse && options->forced.sparse >= 0;
    const stc_prospect blocks = {seen.left, false, in_one_pass, !may_pay && in_one_pass, may_be_few};
    const stc_prospect few = {seen.left, .is_sure = true, .is_sparse = true};
    if (!seen.is_one_block && !may_pay && !in_one_pass) return none;
    if (seen.large_blocks > 1 && !is_sparse) return blocks;
    if (may_be_few && are_few(step, machine, seen.density, seconds)) return few;

    /* If either operand is one component, so is the product, and only its empty lines drop out. */
    stc_axes room[2][2];
    const stc_lines lines[2] = {lines_of(step, STC_A, entry[STC_A], room[0]),
                                lines_of(step, STC_B, entry[STC_B], room[1])};
    const int64_t reads = (int64_t)(PROBE_SHARE * seconds / SECONDS_PER_NEIGHBOUR);
    const bool has_band = is_band(&lines[denser], reads) || is_band(&lines[!denser], reads);
    if (!has_band && !seen.is_one_block &&
        !(is_sparse && stc_window_hangs_together(&lines[denser], &seen.density[denser])))
        return blocks;
    seen.density[!denser] = fmin(seen.density[STC_A], seen.density[STC_B]);
    if (may_be_few && are_few(step, machine, seen.density, seconds)) return few;
    const double left = left_by_used_lines(step, lines, reads);
    const double predicted = has_band
                                 ? left * seconds + BAND_SHARE * stc_predict_blocks(step, machine, 0, seconds)
                                 : stc_predict_blocks(step, machine, left, seconds);
    return predicted < WORTHWHILE * seconds ? (stc_prospect){left, true} : none;
}
