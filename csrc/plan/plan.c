/* Plans a whole expression, link by link: converts what the kernels cannot read, lays each result out, and
 * plans a step for every shape that a loop's pieces give it. */
#include "plan/choice.h"
#include "plan/constants.h"
#include "plan/network.h"
#include "plan/room.h"

static const double LOOK_AHEAD_SECONDS = 1e-4; /* a shorter step does not repay planning its reader thrice */
/* A step this long may copy a small tensor, if it then comes in under this share of its time. */
static const double COPY_FROM_SECONDS = 5e-5, COPY_GAIN = 0.9;
enum { LOOK_AHEAD_ROUTES = 3, MOST_ALIGNED_BYTES = 16 << 20, MOST_BUFFERED_BYTES = 4 << 20 };

typedef struct {
    stc_store kept, scratch;
    stc_network network;
    const stc_options *options;
    stc_plan *plan;
    stc_node *nodes;
    int64_t *bytes; /* of each intermediate */
    int intermediates;
    const stc_link *link; /* being planned */
    stc_problem problem;
    stc_ranking ranking;
} planner;

/* Sets the lengths of a loop's labels to those of a piece: the short last one for the cuts in `ragged`. */
static void enter_piece(planner *p, const stc_advance *advances, int ragged) {
    const stc_loop *loop = p->link->loop;
    for (int c = 0; loop && c < loop->cut_count; c++) {
        const stc_cut *cut = &loop->cuts[c];
        bool is_short = advances && advances[c].ragged & ragged;
        p->network.lengths[cut->label] = is_short ? cut->length % cut->piece : cut->piece;
    }
}

static void leave_piece(planner *p) {
    const stc_loop *loop = p->link->loop;
    for (int c = 0; loop && c < loop->cut_count; c++)
        p->network.lengths[loop->cuts[c].label] = loop->cuts[c].length;
}

static bool is_mixed(const stc_problem *problem) {
    return problem->type[STC_A] != problem->type[STC_C] || problem->type[STC_B] != problem->type[STC_C];
}

static void rank_again(planner *p, const stc_tensor *a, const stc_tensor *b, const stc_tensor *result) {
    stc_lower(&p->problem, &p->network, a, b, result);
    (is_mixed(&p->problem) ? stc_rank_packed : stc_rank)(&p->ranking, &p->problem, p->options);
}

static void place_result(planner *p, stc_tensor *result, const stc_schedule *schedule) {
    if (!result->loop) leave_piece(p);
    int64_t bytes = stc_lay_out(result, &p->network, schedule->order, schedule->ordered);
    enter_piece(p, NULL, 0);
    if (result->number) return; /* the expression's own */
    result->number = p->network.operands + 1 + p->intermediates;
    p->bytes[p->intermediates++] = bytes;
}

/* Returns room for a choice for each shape that the node meets, and sets their count. */
static stc_choice *add_node(planner *p, const stc_tensor *a, const stc_tensor *b, const stc_tensor *result,
                            int *shapes) {
    const stc_tensor *tensors[3] = {a, b ? b : a, result};
    const stc_loop *loop = p->link->loop;
    stc_node *node = &p->nodes[p->plan->node_count++];
    node->link = (int)(p->link - p->network.links);
    for (int x = STC_A; x <= STC_C; x++) node->tensor[x] = tensors[x]->number;
    stc_advance *advances = loop ? STC_NEW(&p->kept, stc_advance, loop->cut_count) : NULL;
    *shapes = 1;
    for (int c = 0; loop && c < loop->cut_count; c++) {
        const stc_cut *cut = &loop->cuts[c];
        for (int x = STC_A; x <= STC_C; x++)
            if (!tensors[x]->loop && (x != STC_B || b))
                advances[c].stride[x] = stc_stride_of(tensors[x], cut->label);
        advances[c].accumulates = !result->loop && !stc_has_label(result, cut->label);
        if (cut->length % cut->piece &&
            (stc_has_label(a, cut->label) || stc_has_label(tensors[STC_B], cut->label)))
            advances[c].ragged = *shapes, *shapes *= 2;
        if (*shapes > 1 << STC_MAX_RAGGED) stc_give_up(&p->kept, STC_REFUSED);
    }
    if (loop && !p->link->loop->nodes++) node->loop = loop;
    stc_choice *choices = STC_NEW(&p->kept, stc_choice, *shapes);
    node->advances = advances, node->choices = choices;
    return choices;
}

static void count_time(planner *p, const stc_choice *choice) {
    const stc_loop *loop = p->link->loop;
    double seconds = choice->variants->seconds;
    for (int c = 0; loop && c < loop->cut_count; c++)
        seconds *= (double)loop->cuts[c].length / (double)loop->cuts[c].piece;
    p->plan->seconds += seconds;
}

/* A copy in the plan's type, in which broadcast axes stay broadcast. It keeps the order of axes, unless given
 * one. */
static const stc_tensor *convert(planner *p, const stc_tensor *operand, const stc_schedule *like) {
    stc_tensor *copy = STC_NEW(&p->scratch, stc_tensor, 1), stored = *operand;
    *copy = (stc_tensor){p->network.type, 0, STC_NEW(&p->scratch, int, operand->rank), .loop = p->link->loop};
    stored.rank = 0, stored.labels = copy->labels,
    stored.strides = STC_NEW(&p->scratch, int64_t, operand->rank);
    for (int d = 0; d < operand->rank; d++) {
        int label = operand->labels[d];
        if (stc_has_label(&stored, label) || !stc_stride_of(operand, label)) continue;
        stored.strides[stored.rank] = stc_stride_of(operand, label), stored.labels[stored.rank++] = label;
    }
    copy->rank = stored.rank;
    stc_schedule *schedule = p->ranking.room;
    if (like) place_result(p, copy, like);
    stc_lower(&p->problem, &p->network, &stored, NULL, copy);
    stc_choice whole = stc_choose_conversion(&p->kept, &p->problem, schedule, p->options);
    if (!like) place_result(p, copy, schedule);
    int shapes;
    stc_choice *choices = add_node(p, &stored, NULL, copy, &shapes);
    choices[0] = whole, count_time(p, choices);
    for (int ragged = 1; ragged < shapes; ragged++) {
        enter_piece(p, p->nodes[p->plan->node_count - 1].advances, ragged);
        stc_lower(&p->problem, &p->network, &stored, NULL, copy);
        choices[ragged] = stc_choose_conversion(&p->kept, &p->problem, schedule, p->options);
    }
    enter_piece(p, NULL, 0);

    int64_t *strides = STC_NEW(&p->scratch, int64_t, operand->rank);
    memcpy(strides, copy->strides, (size_t)copy->rank * sizeof *strides);
    copy->strides = strides;
    for (int d = 0; d < operand->rank; d++)
        if (!stc_has_label(copy, operand->labels[d])) copy->labels[copy->rank++] = operand->labels[d];
    return copy;
}

/* The route that is fastest together with the step that reads its result, if all else that this reads is
 * laid out already. */
static const stc_schedule *look_ahead(planner *p, const stc_tensor *result) {
    const stc_schedule *best = p->ranking.best[0];
    if (result->reader < 0 || best->step.seconds < LOOK_AHEAD_SECONDS || is_mixed(&p->problem)) return best;
    const stc_link *reader = &p->network.links[result->reader];
    int side = reader->inputs[1] == result;
    const stc_tensor *other = reader->inputs[!side];
    if ((other && !other->strides) || reader->loop != p->link->loop) return best;
    stc_problem problem;
    stc_ranking ranking;
    double least = 0;
    for (int place = 0; place < p->ranking.count && place < LOOK_AHEAD_ROUTES; place++) {
        const stc_schedule *schedule = p->ranking.best[place];
        stc_tensor trial = *result;
        stc_lay_out(&trial, &p->network, schedule->order, schedule->ordered);
        stc_lower(&problem, &p->network, side ? other : &trial, side ? &trial : other, reader->result);
        problem.type[STC_A] = problem.type[STC_B] = p->network.type;
        stc_rank(&ranking, &problem, p->options);
        double seconds = schedule->step.seconds + ranking.best[0]->step.seconds;
        if (!place || seconds < least) best = schedule, least = seconds;
    }
    return best;
}

static bool is_forced(const stc_options *options) {
    return options->forced.routes || stc_wants_one_product(options);
}

/* A small operand that streams past a large one many times may be worth a copy in that one's order. */
static void align_smaller(planner *p, const stc_tensor *in[2], const stc_tensor *result) {
    int larger = stc_larger_operand(&p->problem), smaller = !larger;
    const double *volume = p->problem.volume, seconds = p->ranking.best[0]->step.seconds;
    const int64_t *sizes = p->problem.sizes;
    const bool is_thin = stc_min(sizes[STC_M], sizes[STC_N]) <= (is_forced(p->options) ? 3 : STC_THIN_SIDE);
    const bool streams = is_thin || p->ranking.best[0]->step.route != STC_PACKED;
    if (!streams || seconds < COPY_FROM_SECONDS || 4 * volume[smaller] > volume[larger] ||
        volume[smaller] * stc_type_bytes(p->network.type) > MOST_ALIGNED_BYTES)
        return;
    stc_axes axes;
    stc_copy_axes(&axes, &p->problem.kept);
    EACH_AXIS(axis, &p->problem.summed) stc_add_axis(&axes, axis);
    stc_sort(&axes, larger, false);
    stc_schedule like;
    like.ordered = 0;
    EACH_AXIS(axis, &axes) if (axis->stride[smaller]) like.order[like.ordered++] = axis->label;

    stc_problem problem;
    stc_ranking ranking;
    stc_tensor trial = *in[smaller];
    trial.labels = like.order, trial.rank = like.ordered;
    stc_lay_out(&trial, &p->network, like.order, like.ordered);
    stc_lower(&problem, &p->network, smaller ? in[0] : &trial, smaller ? &trial : in[1], result);
    if (!like.ordered || problem.volume[STC_C] != volume[STC_C] || problem.sizes[STC_K] != sizes[STC_K])
        return;
    stc_rank(&ranking, &problem, p->options);
    const double saved = COPY_GAIN * seconds - ranking.best[0]->step.seconds;
    if (saved <= 0) return;
    stc_lower(&problem, &p->network, in[smaller], NULL, &trial);
    stc_rank(&ranking, &problem, p->options);
    if (ranking.best[0]->step.seconds > saved) return;
    in[smaller] = convert(p, in[smaller], &like);
    rank_again(p, in[0], in[1], result);
}

/* A given layout may cost a small result its best route. If so, this returns a free buffer to write first. */
static stc_tensor *buffer_if_faster(planner *p, const stc_tensor *in[2], stc_tensor *result) {
    const double seconds = p->ranking.best[0]->step.seconds;
    if (!result->strides || result->rank < 2 || p->link->loop || is_forced(p->options) ||
        seconds < COPY_FROM_SECONDS ||
        p->problem.volume[STC_C] * stc_type_bytes(result->type) > MOST_BUFFERED_BYTES)
        return result;
    stc_tensor *buffer = STC_NEW(&p->scratch, stc_tensor, 1);
    *buffer = (stc_tensor){result->type, result->rank, result->labels, .reader = -1};
    stc_problem problem;
    stc_ranking ranking;
    stc_lower(&problem, &p->network, in[0], in[1], buffer), stc_rank(&ranking, &problem, p->options);
    const double saved = COPY_GAIN * seconds - ranking.best[0]->step.seconds;
    if (saved <= 0) return result;
    stc_tensor trial = *buffer;
    stc_lay_out(&trial, &p->network, ranking.best[0]->order, ranking.best[0]->ordered);
    stc_lower(&problem, &p->network, &trial, NULL, result), stc_rank(&ranking, &problem, p->options);
    if (ranking.best[0]->step.seconds > saved) return result;
    rank_again(p, in[0], in[1], buffer);
    return buffer;
}

static void copy_buffer(planner *p, const stc_tensor *buffer) {
    int shapes;
    p->plan->is_buffered = true;
    stc_choice *choice = add_node(p, buffer, NULL, p->link->result, &shapes);
    stc_lower(&p->problem, &p->network, buffer, NULL, p->link->result);
    *choice = stc_choose_conversion(&p->kept, &p->problem, p->ranking.room, p->options);
    count_time(p, choice);
}

static void plan_link(planner *p) {
    const stc_tensor *in[2] = {p->link->inputs[0], p->link->inputs[1]};
    stc_tensor *result = p->link->result;
    int type = p->network.type;
    enter_piece(p, NULL, 0);
    for (int x = 0; x < 2; x++) /* packing widens any of the four types, but reads no other */
        if (in[x] && (in[x]->type | type) != type) in[x] = convert(p, in[x], NULL);
    stc_lower(&p->problem, &p->network, in[0], in[1], result);
    stc_rank(&p->ranking, &p->problem, p->options);
    if (is_mixed(&p->problem) && p->ranking.best[0]->step.route != STC_PACKED) {
        for (int x = 0; x < 2; x++)
            if (in[x] && in[x]->type != type) in[x] = convert(p, in[x], NULL);
        rank_again(p, in[0], in[1], result);
    }
    if (!is_mixed(&p->problem)) result = buffer_if_faster(p, in, result);
    if (in[1] && !is_mixed(&p->problem)) align_smaller(p, in, result);
    const stc_schedule *schedule = p->ranking.best[0];
    if (!result->strides) {
        place_result(p, result, schedule = look_ahead(p, result));
        if (p->link->ends_loop) rank_again(p, in[0], in[1], result), schedule = p->ranking.best[0];
    }
    int shapes;
    stc_choice *choices = add_node(p, in[0], in[1], result, &shapes);
    choices[0] = stc_choose(&p->kept, &p->problem, schedule, p->options), count_time(p, choices);
    for (int ragged = 1; ragged < shapes; ragged++) {
        enter_piece(p, p->nodes[p->plan->node_count - 1].advances, ragged);
        rank_again(p, in[0], in[1], result);
        choices[ragged] = stc_choose(&p->kept, &p->problem, p->ranking.best[0], p->options);
    }
    if (result != p->link->result) copy_buffer(p, result);
    leave_piece(p);
}

static void describe_result(planner *p) {
    const stc_network *network = &p->network;
    const stc_tensor *result = network->links[network->link_count - 1].result;
    stc_plan *plan = p->plan;
    plan->type = network->type, plan->rank = network->result_rank;
    plan->shape = STC_NEW(&p->kept, int64_t, 2 * plan->rank), plan->strides = plan->shape + plan->rank;
    for (int d = plan->rank - 1; d >= 0; d--) {
        int label = (int)network->result_labels[d];
        plan->shape[d] = network->lengths[label];
        plan->strides[d] = plan->shape[d] > 1    ? stc_stride_of(result, label)
                           : d == plan->rank - 1 ? stc_type_bytes(plan->type)
                                                 : plan->strides[d + 1] * plan->shape[d + 1];
    }
}

static void make(planner *p) {
    stc_plan *plan = p->plan;
    int links = p->network.link_count, most_nodes = 2 * links + p->network.operands + 1;
    plan->operands = p->network.operands, plan->options = *p->options;
    plan->nodes = p->nodes = STC_NEW(&p->kept, stc_node, most_nodes);
    p->bytes = STC_NEW(&p->scratch, int64_t, most_nodes), p->intermediates = 0;
    for (p->link = p->network.links; p->link < p->network.links + links; p->link++) plan_link(p);
    describe_result(p);
    int64_t *offsets = STC_NEW(&p->kept, int64_t, p->intermediates);
    plan->offsets = offsets, plan->intermediate_bytes = stc_place_intermediates(plan, p->bytes, offsets);
    if (plan->intermediate_bytes < 0) stc_give_up(&p->kept, STC_TOO_LARGE);
}

/* Apart from its caller, so that nothing which a jump could spoil is read afterwards. */
static __attribute__((noinline)) int try_to_make(planner *p, const int64_t *expression,
                                                 const int64_t *layouts, bool has_out, int type) {
    jmp_buf failure;
    p->kept = p->scratch = (stc_store){NULL, &failure};
    switch (setjmp(failure)) {
    case 0:
        break;
    case STC_NO_MEMORY:
        return STC_NO_MEMORY;
    case STC_TOO_LARGE:
        return STC_TOO_LARGE;
    default:
        return STC_REFUSED;
    }
    p->plan = STC_NEW(&p->kept, stc_plan, 1), p->network.store = &p->scratch;
    stc_read_network(&p->network, &p->kept, expression, layouts, has_out, type);
    make(p);
    return STC_OK;
}

int stc_make_plan(const int64_t *expression, const int64_t *layouts, bool has_out, int type,
                  const stc_options *options, stc_plan **plan) {
    planner p;
    p.options = options;
    int status = try_to_make(&p, expression, layouts, has_out, type);
    stc_free_chunks(p.scratch.latest);
    if (status)
        stc_free_chunks(p.kept.latest);
    else
        *plan = p.plan, p.plan->memory = p.kept.latest;
    return status;
}

void stc_free_plan(stc_plan *plan) { stc_free_chunks(plan->memory); }
