#include "plan/network.h"

static void start_tensor(stc_network *network, stc_tensor *tensor, int type, int64_t rank,
                         bool with_strides) {
    *tensor = (stc_tensor){type, 0, STC_NEW(network->store, int, rank), .reader = -1};
    if (with_strides) tensor->strides = STC_NEW(network->store, int64_t, rank);
}

static void add_axis(stc_tensor *tensor, int64_t label, int64_t stride) {
    if (tensor->strides) tensor->strides[tensor->rank] = stride;
    tensor->labels[tensor->rank++] = (int)label;
}

/* Marks the labels that some operand broadcasts. */
static void read_operand(stc_network *network, stc_tensor *tensor, const int64_t *term,
                         const int64_t *layout) {
    int64_t rank = layout[1];
    const int64_t *labels = term + 1, *shape = layout + 2, *strides = shape + rank;
    if (*term != rank || layout[0] % STC_BYTES_SWAPPED == STC_OTHER_TYPE)
        stc_give_up(network->store, STC_REFUSED);
    start_tensor(network, tensor, (int)layout[0], rank, true);
    for (int d = 0; d < rank; d++) {
        int64_t *length = &network->lengths[labels[d]];
        bool fits = shape[d] > 0;
        if (*length && *length != shape[d])
            network->marks[labels[d]] = 1, fits &= *length == 1 || shape[d] == 1;
        for (int e = 0; network->marks[labels[d]] && e < d; e++)
            fits &= labels[e] != labels[d] || shape[e] == shape[d];
        if (!fits) stc_give_up(network->store, STC_REFUSED);
        *length = stc_max(*length, shape[d]);
        if (shape[d] > 1) add_axis(tensor, labels[d], strides[d]);
    }
}

static const int64_t *read_links(stc_network *network, stc_tensor *tensors, const int64_t *words) {
    for (int number = 0; number < network->link_count; number++) {
        stc_link *link = &network->links[number];
        for (int x = 0; x < 2; x++, words++)
            if (*words >= 0) link->inputs[x] = &tensors[*words], link->inputs[x]->reader = number;
        network->result_rank = (int)*words++, network->result_labels = words;
        link->result = &tensors[network->operands + number];
        start_tensor(network, link->result, network->type, network->result_rank, false);
        for (int d = 0; d < network->result_rank; d++, words++)
            if (network->lengths[*words] > 1) add_axis(link->result, *words, 0);
    }
    return words;
}

static const int64_t *read_loop(stc_network *network, stc_store *kept, const int64_t *words) {
    stc_loop *loop = STC_NEW(kept, stc_loop, 1);
    stc_link *first = &network->links[words[0]], *last = first + words[1] - 1;
    for (stc_link *link = first; link <= last; link++) link->loop = loop, link->result->loop = loop;
    last->ends_loop = true, last->result->loop = NULL;
    loop->cut_count = (int)words[2], words += 3;
    for (int cut = 0; cut < loop->cut_count; cut++, words += 2)
        loop->cuts[cut] = (stc_cut){(int)words[0], network->lengths[words[0]], words[1]};
    return words;
}

static void read_out(stc_network *network, stc_tensor *result, const int64_t *layout) {
    int rank = network->result_rank;
    if (layout[0] != network->type || layout[1] != rank) stc_give_up(network->store, STC_REFUSED);
    start_tensor(network, result, network->type, rank, true);
    for (int d = 0; d < rank; d++) {
        int64_t label = network->result_labels[d];
        if (layout[2 + d] != network->lengths[label]) stc_give_up(network->store, STC_REFUSED);
        if (layout[2 + d] > 1) add_axis(result, label, layout[2 + rank + d]);
    }
}

void stc_read_network(stc_network *network, stc_store *kept, const int64_t *words, const int64_t *layouts,
                      bool has_out, int type) {
    stc_store *store = network->store;
    int64_t labels = words[0], loops = words[3];
    bool strict = words[4], ordered = words[5];
    network->operands = (int)words[1], network->link_count = (int)words[2], words += 6;
    network->lengths = STC_NEW(store, int64_t, labels), network->marks = STC_NEW(store, int64_t, labels);
    network->links = STC_NEW(store, stc_link, network->link_count);
    stc_tensor *tensors = STC_NEW(store, stc_tensor, network->operands + network->link_count);
    int promoted = 0; /* one bit says double and the other complex */
    for (int number = 0; number < network->operands; number++) {
        read_operand(network, &tensors[number], words, layouts);
        tensors[number].number = number, promoted |= tensors[number].type;
        words += 1 + *words, layouts += 2 + 2 * layouts[1];
    }
    network->type = type < 0 ? promoted : type;
    if (network->type > STC_COMPLEX128) stc_give_up(store, STC_REFUSED);
    words = read_links(network, tensors, words);
    while (loops--) words = read_loop(network, kept, words);

    int rank = network->result_rank, order[STC_MAX_AXES];
    if (rank > STC_MAX_AXES) stc_give_up(store, STC_REFUSED);
    for (int d = 0; d < rank; d++) network->marks[network->result_labels[d]] = 0;
    for (int64_t label = 0; strict && label < labels; label++)
        if (network->marks[label]) stc_give_up(store, STC_REFUSED);
    network->mark = 1;
    stc_tensor *result = network->links[network->link_count - 1].result;
    if (has_out) read_out(network, result, layouts);
    for (int d = 0; ordered && d < rank; d++) order[d] = (int)network->result_labels[words[d]];
    if (ordered && !has_out) stc_lay_out(result, network, order, rank);
    result->number = network->operands;
}

int64_t stc_stride_of(const stc_tensor *tensor, int label) {
    int64_t stride = 0;
    for (int d = 0; d < tensor->rank; d++) stride += tensor->labels[d] == label ? tensor->strides[d] : 0;
    return stride;
}

bool stc_has_label(const stc_tensor *tensor, int label) {
    for (int d = 0; d < tensor->rank; d++)
        if (tensor->labels[d] == label) return true;
    return false;
}

void stc_lower(stc_problem *problem, stc_network *network, const stc_tensor *a, const stc_tensor *b,
               const stc_tensor *result) {
    int64_t kept = ++network->mark;
    for (int d = 0; d < result->rank; d++) network->marks[result->labels[d]] = kept;
    problem->kept.count = problem->summed.count = 0;
    const stc_tensor *tensors[3] = {a, b, result->strides ? result : NULL};
    for (int x = STC_A; x <= STC_C; x++) {
        problem->type[x] = tensors[x] ? tensors[x]->type : network->type;
        for (int d = 0; tensors[x] && d < tensors[x]->rank; d++) {
            int label = tensors[x]->labels[d];
            if (network->lengths[label] == 1) continue;
            stc_axes *list = network->marks[label] == kept ? &problem->kept : &problem->summed;
            int place = stc_find(list, label);
            if (place < 0)
                place = list->count, stc_add_axis(list, &(stc_axis){network->lengths[label], {0}, label});
            list->at[place].stride[x] += tensors[x]->strides[d];
        }
    }
    problem->free = !result->strides, problem->plain_sum = !b, problem->swapped = false;
    if (!stc_measure(problem)) stc_give_up(network->store, STC_TOO_LARGE);
}

int64_t stc_lay_out(stc_tensor *tensor, stc_network *network, const int *order, int ordered) {
    int64_t stride = stc_type_bytes(tensor->type);
    tensor->strides = STC_NEW(network->store, int64_t, tensor->rank);
    for (int next = 0; next < ordered + tensor->rank; next++) {
        int d = next - ordered;
        if (d < 0)
            for (d = 0; d < tensor->rank && tensor->labels[d] != order[next];) d++;
        if (d == tensor->rank || tensor->strides[d]) continue;
        tensor->strides[d] = stride;
        if (__builtin_mul_overflow(stride, network->lengths[tensor->labels[d]], &stride) || stride >> 60)
            stc_give_up(network->store, STC_TOO_LARGE);
    }
    return stride;
}
