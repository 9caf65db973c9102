#include "plan/choice.h"

#include <math.h>

#include "plan/constants.h"
#include "plan/gram.h"

enum {
    STRASSEN_FROM = 128, /* no shorter side of a block is worth pricing */
    THIRDS_FROM = 256,
    LEAST_KC = 96,
    GRAM_FROM_SIDE = 48, /* from these on, a triangle is not priced against the full product */
    GRAM_FROM_DEPTH = 48,
    BLAS_FROM_SIDE = 16,  /* a thinner product only streams */
    SMALL_STEP = 1 << 13, /* multiplications, on which pricing a second schedule would not repay itself */
    SMALL_PRODUCT = 1 << 16,
    SMALL_FACTOR = 16, /* entries, as in a gate on two qubits, which tiles take too long to set up for */
};

/* With a shorter side, it must come in under this share of the time, on a step that repays the pricing. */
static const double GRAM_SHARE = 0.9, GRAM_FROM_SECONDS = 20e-6;

/* How rounding errors grow beyond a classical real product's. tests/core/test_guard_limit.py holds them. */
static const double GROWTH_PER_LEVEL[] = {[STC_222] = 3, [STC_323] = 7, [STC_233] = 4, [STC_332] = 4};
static const double GROWTH_OF_COMPLEX = 1.5, GROWTH_OF_THREE_REAL = 2.5;
static const double GROWTH_OF_PAIRS = 1.25, GROWTH_OF_PAIRS_IN_TABLE = 1.75;

double stc_error_growth(const stc_step *step) {
    int64_t k = stc_block_sides(step).k, turns = stc_ceil_div(k, step->kc);
    double growth = (double)k / (double)turns + (double)turns + 2 * step->levels + 2;
    for (int level = 0; level < step->levels; level++) growth *= GROWTH_PER_LEVEL[step->scheme];
    if (stc_is_complex(step->type[STC_C]))
        growth *= step->three_real ? GROWTH_OF_THREE_REAL : GROWTH_OF_COMPLEX;
    if (step->paired) growth *= step->levels ? GROWTH_OF_PAIRS_IN_TABLE : GROWTH_OF_PAIRS;
    return growth / (double)step->k.size;
}

static bool is_favoured(const stc_step *step, const stc_forced *forced) {
    return forced->routes >> step->route & 1 && step->unpacked_a == forced->unpacked_a &&
           step->unpacked_b == forced->unpacked_b && (step->group > 1) == forced->grouped &&
           (!forced->runs || stc_shares_b(step));
}

bool stc_is_better(const stc_step *step, const stc_step *other, const stc_forced *forced) {
    if (is_favoured(step, forced) != is_favoured(other, forced)) return is_favoured(step, forced);
    return step->seconds < other->seconds;
}

void stc_offer(stc_ranking *ranking) {
    stc_schedule **best = ranking->best, *offered = stc_spare(ranking);
    offered->step.seconds = stc_predict(&offered->step, &ranking->options->machine, false);
    int place = ranking->count;
    for (; place && stc_is_better(&offered->step, &best[place - 1]->step, &ranking->options->forced); place--)
        best[place] = best[place - 1];
    best[place] = offered;
    if (ranking->count < STC_RANKED) ranking->count++;
}

static void offer_all(stc_ranking *ranking, const stc_problem *problem) {
    const stc_options *options = ranking->options;
    const int64_t batch = problem->sizes[STC_BATCH], k = problem->sizes[STC_K];
    const int64_t shorter = stc_min(problem->sizes[STC_M], problem->sizes[STC_N]);
    double work = problem->volume[STC_C] * (double)k;
    if (!problem->plain_sum && (stc_wants_one_product(options) || (batch == 1 && shorter >= 16 && k >= 8))) {
        stc_offer_packed(ranking, problem, work <= SMALL_PRODUCT);
    } else if (work > SMALL_STEP || options->forced.routes) {
        if (!problem->plain_sum) stc_offer_packed(ranking, problem, false);
        stc_offer_lanes(ranking, problem, false), stc_offer_lane_tiles(ranking, problem);
        stc_offer_dot(ranking, problem), stc_offer_dot_tiles(ranking, problem);
    } else if (batch == 1 && shorter > 1) {
        stc_offer_packed(ranking, problem, true);
        if (shorter * k <= SMALL_FACTOR && work >= SMALL_STEP / 4) stc_offer_lanes(ranking, problem, false);
    } else if ((double)k > problem->volume[STC_C]) {
        stc_offer_dot(ranking, problem);
    } else {
        stc_offer_lanes(ranking, problem, true);
    }
    if (!stc_wants_one_product(options)) stc_offer_direct(ranking, problem);
}

static int threads_for(double seconds, const stc_options *options) {
    if (options->forced.threads) return options->threads;
    return (int)stc_most(1, stc_least(seconds / SECONDS_PER_THREAD, options->threads));
}

static void rank(stc_ranking *ranking, const stc_problem *problem, const stc_options *options,
                 bool only_packed) {
    ranking->options = options, ranking->count = 0;
    for (int place = 0; place <= STC_RANKED; place++) ranking->best[place] = &ranking->room[place];
    only_packed ? stc_offer_packed(ranking, problem, false) : offer_all(ranking, problem);
    int threads = threads_for(ranking->best[0]->step.seconds, options), count = ranking->count;
    if (threads == 1) return;
    for (ranking->count = 0; ranking->count < count; stc_offer(ranking))
        stc_share(&stc_spare(ranking)->step, threads, &options->machine);
}

void stc_rank(stc_ranking *ranking, const stc_problem *problem, const stc_options *options) {
    rank(ranking, problem, options, false);
}

void stc_rank_packed(stc_ranking *ranking, const stc_problem *problem, const stc_options *options) {
    rank(ranking, problem, options, true);
}

static stc_step stored_step(stc_store *store, const stc_schedule *schedule) {
    stc_step step = schedule->step;
    /* An empty bundle still points at an axis. */
    stc_axis *copy = STC_NEW(store, stc_axis, schedule->axes.count + 1);
    memcpy(copy, schedule->axes.at, (size_t)schedule->axes.count * sizeof *copy);
    stc_bundle *bundles[] = {&step.batch, &step.m, &step.n, &step.k};
    for (int b = 0; b < 4; b++) bundles[b]->axes = copy + (bundles[b]->axes - schedule->axes.at);
    return step;
}

/* Plans a lone operand's sum that only serves another step, whose switches are not meant for it. */
static stc_choice choose_sum(stc_store *store, const stc_problem *problem, const stc_options *options) {
    stc_ranking ranking;
    stc_options unforced = *options;
    unforced.forced = (stc_forced){0};
    stc_rank(&ranking, problem, &unforced);
    return stc_choose(store, problem, ranking.best[0], &unforced);
}

/* Sends a step's partial sums to a dense buffer, and plans the step that adds them up. */
static void add_merge(stc_store *store, stc_step *step, const stc_options *options) {
    int type = step->type[STC_C];
    stc_problem adding;
    adding.kept.count = adding.summed.count = 0;
    adding.free = adding.swapped = false, adding.plain_sum = true;
    for (int x = STC_A; x <= STC_C; x++) adding.type[x] = type;
    int64_t stride = stc_type_bytes(type);
    stc_bundle *bundles[] = {&step->m, &step->n, &step->batch};
    /* The step gets axes of its own, as other variants still write C through the old ones. */
    stc_axis *axis = STC_NEW(store, stc_axis, step->m.rank + step->n.rank + step->batch.rank + 1);
    for (int b = 0, label = 1; b < 3; b++) {
        bundles[b]->axes = memcpy(axis, bundles[b]->axes, (size_t)bundles[b]->rank * sizeof *axis);
        for (int d = 0; d < bundles[b]->rank; d++, axis++) {
            stc_add_axis(axis->stride[STC_C] ? &adding.kept : &adding.summed,
                         &(stc_axis){axis->length, {stride, 0, axis->stride[STC_C]}, label++});
            axis->stride[STC_C] = stride, stride *= axis->length;
        }
    }
    if (step->k_parts > 1) stc_add_axis(&adding.summed, &(stc_axis){step->k_parts, {stride, 0, 0}, 0});
    stc_measure(&adding);
    step->merge = choose_sum(store, &adding, options).variants;
    step->partial_stride = stride;
}

typedef struct {
    int count;
    stc_step at[STC_MAX_VARIANTS];
} variant_list;

static void price(stc_step *step, const stc_options *options) {
    step->workspace = stc_workspace_bytes(step);
    step->seconds = stc_predict(step, &options->machine, options->algorithm == STC_AUTO);
}

/* Strassen's threads never split k, so a variant writes the real C. */
static stc_step variant_of(stc_step step, int variant, stc_table table, const stc_options *options) {
    step.levels = table.levels, step.scheme = table.scheme, step.three_real = table.three_real;
    step.variant = variant, step.unpacked_a = step.unpacked_b = false, step.group = 1;
    stc_share(&step, step.threads, &options->machine);
    price(&step, options);
    return step;
}

/* The caller's variant, then a leaner one for when its workspace cannot be had. */
static void list_forced(variant_list *list, const stc_step *classical, const stc_options *options) {
    stc_step wanted = variant_of(*classical, options->algorithm,
                                 (stc_table){options->levels ? options->levels : 1}, options);
    if (!options->levels) {
        stc_step deeper = variant_of(*classical, options->algorithm, (stc_table){2}, options);
        if (deeper.seconds < wanted.seconds) wanted = deeper;
    }
    list->at[list->count++] = wanted;
    if (wanted.variant != STC_ABC)
        list->at[list->count++] = variant_of(*classical, STC_ABC, stc_table_of(&wanted), options);
}

/* Whether a variant gains more if it is admitted than its scan loses if it is not. */
static bool is_worth_asking(const stc_step *step, const stc_step *base, const stc_options *options) {
    const double scan = step->seconds - stc_predict(step, &options->machine, false);
    return !step->paired || options->forced.paired || base->seconds - step->seconds > scan;
}

/* A variant, and then the same with smaller blocks of k, which the guard admits on more data. */
static void list_with_shorter_sums(variant_list *list, stc_step step, const stc_step *base,
                                   const stc_options *options) {
    while (list->count < STC_MAX_VARIANTS - 1) {
        const bool is_short = !options->wanted_growth || stc_error_growth(&step) <= options->wanted_growth;
        if (step.workspace <= STC_KEPT_BYTES && (is_short || is_worth_asking(&step, base, options)))
            list->at[list->count++] = step;
        if (is_short || step.kc < 2 * LEAST_KC) break;
        stc_set_blocks(&step, &options->machine, step.kc / 2);
        price(&step, options);
    }
}

static bool may_use(int variant, stc_table table, const stc_step *base, const stc_options *options) {
    const stc_forced *forced = &options->forced;
    const int *type = base->type;
    bool all_complex =
        stc_is_complex(type[STC_C]) && type[STC_A] == type[STC_C] && type[STC_B] == type[STC_C];
    if (table.three_real ? !all_complex : forced->three_real) return false;
    if (base->paired ? stc_is_complex(type[STC_C]) && !table.three_real : !table.levels && !table.three_real)
        return false;
    if (table.levels && base->triangle) return false;
    if (table.levels && options->levels && table.levels != options->levels) return false;
    if (forced->variants && !(forced->variants >> (3 * table.levels + variant) & 1)) return false;
    if ((forced->strassen || forced->scheme) && table.scheme != forced->scheme) return false;
    const stc_sides cuts = stc_cuts(table);
    int64_t shortest = stc_min(stc_min(base->m.size / cuts.m, base->n.size / cuts.n), base->k.size / cuts.k);
    return shortest >= (forced->strassen ? 1 : table.scheme == STC_222 ? STRASSEN_FROM : THIRDS_FROM);
}

/* Lists the fastest of ABC and AB on some schemes. They differ too little for the guard to need more. */
static void list_fastest(variant_list *list, const stc_step *base, stc_table table, int last_scheme,
                         const stc_options *options) {
    stc_step best = {.seconds = INFINITY};
    for (; table.scheme <= last_scheme; table.scheme++)
        for (int variant = STC_ABC; variant <= STC_AB; variant++) {
            if (!may_use(variant, table, base, options)) continue;
            stc_step step = variant_of(*base, variant, table, options);
            if (step.workspace <= STC_KEPT_BYTES && step.seconds < best.seconds) best = step;
        }
    if (best.seconds < INFINITY) list_with_shorter_sums(list, best, base, options);
}

static void list_tables(variant_list *list, const stc_step *base, const stc_options *options) {
    for (int three_real = 0; three_real <= 1; three_real++) {
        list_fastest(list, base, (stc_table){1, STC_323, three_real}, STC_332, options);
        for (int levels = 0; levels <= 2; levels++) {
            const stc_table table = {levels, STC_222, three_real};
            if (base->paired) list_fastest(list, base, table, STC_222, options);
            for (int variant = STC_ABC; !base->paired && variant <= (levels ? STC_NAIVE : STC_AB); variant++)
                if (may_use(variant, table, base, options))
                    list_with_shorter_sums(list, variant_of(*base, variant, table, options), base, options);
        }
    }
}

static void list_fast(variant_list *list, const stc_step *classical, const stc_options *options) {
    const stc_forced *forced = &options->forced;
    const int64_t shortest = stc_min(stc_min(classical->m.size, classical->n.size), classical->k.size);
    if (!forced->strassen && shortest < STRASSEN_FROM) return;
    const stc_kernel *kernel = stc_paired_kernel(classical->isa, stc_real_type(classical->type[STC_C]));
    if (kernel && (forced->paired || (!forced->strassen && kernel->usable()))) {
        stc_step paired = *classical;
        paired.paired = true, list_tables(list, &paired, options);
    }
    if (!forced->paired) list_tables(list, classical, options);
}

static bool goes_before(const stc_step *step, const stc_step *other, const stc_options *options) {
    if (options->algorithm != STC_AUTO) return false;
    if (options->forced.strassen) {
        int lead = step->levels + stc_needs_guard(step) - other->levels - stc_needs_guard(other);
        if (lead) return lead > 0;
    }
    return step->seconds < other->seconds;
}

static stc_choice sorted_into(stc_step *variants, const variant_list *list, const stc_options *options) {
    for (int v = 0, place; v < list->count; v++) {
        for (place = v; place && goes_before(&list->at[v], &variants[place - 1], options); place--)
            variants[place] = variants[place - 1];
        variants[place] = list->at[v];
    }
    stc_choice choice = {variants, list->count, 1};
    while (stc_needs_guard(&variants[choice.runnable - 1])) choice.runnable++;
    choice.scans = options->algorithm == STC_AUTO && stc_needs_guard(variants);
    return choice;
}

void stc_plan_part(stc_step *step, int threads, const stc_options *options) {
    /* Gathering the product first spares a scattered C all passes but one. */
    step->variant = stc_is_listed(&step->m) ? STC_AB : STC_ABC;
    step->unpacked_a &= step->triangle, step->unpacked_b = false, step->group = 1;
    stc_share(step, threads, &options->machine);
    if (step->k_parts > 1 || (step->triangle && step->m_parts * step->n_parts > 1)) {
        step->shared = true, step->m_parts = step->n_parts = step->k_parts = 1;
        stc_set_blocks(step, &options->machine, STC_MAX_KC);
    }
    if ((step->workspace = stc_workspace_bytes(step)) > STC_KEPT_BYTES / 4)
        step->variant = STC_ABC, step->workspace = stc_workspace_bytes(step);
    step->seconds = stc_predict(step, &options->machine, false);
}

stc_choice stc_choose_part(stc_step *room, const stc_step *part, const stc_options *options) {
    variant_list list;
    list.count = 0;
    if (options->algorithm == STC_AUTO && !part->cleared_bytes) list_fast(&list, part, options);
    list.at[list.count++] = *part;
    return sorted_into(room, &list, options);
}

static const stc_choice *choose_triangle(stc_store *store, const stc_step *gram, stc_step classical,
                                         const stc_options *options) {
    if (stc_has_partials(&classical)) add_merge(store, &classical, options);
    classical.workspace = stc_workspace_bytes(&classical);
    variant_list list;
    list.count = 0;
    if (options->algorithm == STC_AUTO) list_fast(&list, gram, options);
    list.at[list.count++] = classical;
    stc_choice *choice = STC_NEW(store, stc_choice, 1);
    *choice = sorted_into(STC_NEW(store, stc_step, list.count), &list, options);
    return choice;
}

static bool is_product_route(int route) { return route == STC_PACKED || route == STC_DIRECT; }

/* Whether a route rounds each entry of a full Gram product as it does its mirror image. A complex term's
 * parts change places in register tiles, and the streaming routes may sum only some entries in several
 * chains. */
static bool comes_out_symmetric(const stc_step *step) {
    const bool is_complex = stc_is_complex(step->type[STC_C]);
    if (step->route == STC_LANES) return !stc_is_narrow(1, step->k.size, 1, is_complex);
    return is_product_route(step->route) ? !is_complex : step->route != STC_DOT;
}

/* Adds a triangle, unless it saves too little. A full product that is only nearly symmetric is mirrored too.
 */
static void plan_gram(stc_choice *choice, stc_store *store, const stc_schedule *schedule,
                      const stc_step *product, const stc_problem *problem, const stc_options *options) {
    const int route = schedule->step.route;
    const double seconds = stc_dense_seconds(choice);
    const bool is_symmetric = comes_out_symmetric(&schedule->step);
    const bool is_deep = product->k.size >= GRAM_FROM_DEPTH;
    const bool is_sure = options->forced.structure || (product->m.size >= GRAM_FROM_SIDE && is_deep);
    /* The sides differ if some rows went to the batch. */
    const bool has_triangle =
        (is_product_route(route) || route == STC_DOT_TILES) && product->m.size == product->n.size;
    const bool may_pay =
        has_triangle && (is_sure || !is_symmetric || (is_deep && seconds >= GRAM_FROM_SECONDS));
    stc_axes sides[3];
    if ((is_symmetric && !may_pay) || !stc_lie_alike(sides, problem)) return;
    if (may_pay) {
        stc_step *gram = stc_lay_out_gram(store, product, sides, problem->free, choice->swapped);
        stc_plan_part(gram, gram->threads, options);
        const stc_step classical = stc_fastest_triangle(gram, options);
        const double limit =
            is_symmetric ? GRAM_SHARE * seconds - stc_predict_mirror(gram, &options->machine) : seconds;
        if (is_sure || classical.seconds <= limit)
            choice->gram = choose_triangle(store, gram, classical, options), choice->mirror = gram;
    }
    if (!is_symmetric && !choice->gram) choice->mirror = stc_lay_out_mirror(store, schedule, sides, problem);
}

static const stc_step *plan_search(stc_store *store, const stc_step *whole, double seconds,
                                   const stc_options *options) {
    const stc_machine *machine = &options->machine;
    bool pays = seconds >= SEARCH_FROM_SECONDS &&
                stc_least(stc_predict_blocks(whole, machine, 0, seconds),
                          stc_predict_one_pass(whole, machine, 0, seconds)) < seconds * 0.75;
    if (!(options->forced.structure || (pays && !options->forced.strassen))) return NULL;
    if ((double)whole->m.size + (double)whole->n.size + (double)whole->k.size > INT32_MAX) return NULL;
    return memcpy(STC_NEW(store, stc_step, 1), whole, sizeof *whole);
}

static const stc_step *plan_blas(stc_store *store, stc_step step, double seconds,
                                 const stc_options *options) {
    const stc_machine *machine = &options->machine;
    stc_isa isa = stc_kernel_for(step.isa, step.type[STC_C])->isa;
    double our_flops = machine->cycles * isa.fma_per_cycle * isa.vector_bytes / 4 * KERNEL_EFFICIENCY;
    bool may_win = machine->blas_flops > BLAS_LEAD * our_flops && seconds >= BLAS_FROM_SECONDS &&
                   stc_min(stc_min(step.m.size, step.n.size), step.k.size) >= BLAS_FROM_SIDE;
    if (!options->forced.blas && (!may_win || options->forced.strassen || options->forced.routes))
        return NULL;
    step.route = STC_BLAS, step.unpacked_a = step.unpacked_b = false, step.batch_parts = step.group = 1;
    stc_set_blas_blocks(&step);
    step.workspace = stc_blas_workspace_bytes(&step), step.seconds = stc_predict_blas(&step, machine);
    if (step.seconds >= seconds && !options->forced.blas) return NULL;
    return memcpy(STC_NEW(store, stc_step, 1), &step, sizeof step);
}

stc_choice stc_choose(stc_store *store, const stc_problem *problem, const stc_schedule *schedule,
                      const stc_options *options) {
    variant_list list;
    list.count = 0;
    const stc_step whole = stored_step(store, schedule);
    bool packed = whole.route == STC_PACKED;
    if (packed && options->algorithm < STC_CLASSICAL) list_forced(&list, &whole, options);
    if (packed && options->algorithm == STC_AUTO) list_fast(&list, &whole, options);
    stc_step *classical = &list.at[list.count++];
    *classical = whole;
    if (stc_has_partials(&whole)) add_merge(store, classical, options);
    classical->workspace = stc_workspace_bytes(classical);

    stc_choice choice = sorted_into(STC_NEW(store, stc_step, list.count), &list, options);
    choice.swapped = schedule->swapped;
    memcpy(choice.sizes, problem->sizes, sizeof choice.sizes);
    stc_step product = whole; /* blocks are always packed, and triangles start from that */
    product.route = STC_PACKED;
    const bool is_product = is_product_route(whole.route);
    if (is_product && options->algorithm == STC_AUTO && !options->levels)
        choice.blas = plan_blas(store, product, choice.variants->seconds, options);
    if (!options->structure || (is_product && options->algorithm < STC_CLASSICAL)) return choice;
    if (is_product) choice.whole = plan_search(store, &product, stc_dense_seconds(&choice), options);
    plan_gram(&choice, store, schedule, &product, problem, options);
    return choice;
}

stc_choice stc_choose_conversion(stc_store *store, const stc_problem *problem, stc_schedule *schedule,
                                 const stc_options *options) {
    if (problem->type[STC_A] == problem->type[STC_C])
        return choose_sum(store, problem, options); /* of one term */
    stc_axes axes;
    int64_t stride = stc_type_bytes(problem->type[STC_C]);
    stc_begin(schedule, problem, &options->machine, STC_CONVERT);
    stc_copy_axes(&axes, &problem->kept), stc_sort(&axes, STC_A, false);
    stc_place(schedule, problem, &axes, &stride);
    schedule->step.m = stc_merge(schedule, &axes);

    stc_step *step = STC_NEW(store, stc_step, 1);
    *step = stored_step(store, schedule);
    step->threads = threads_for(stc_predict(step, &options->machine, false), options);
    step->seconds = stc_predict(step, &options->machine, false);
    return (stc_choice){step, 1, 1, .sizes = {1, step->m.size, 1, 1}};
}
