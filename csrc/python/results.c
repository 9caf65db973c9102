/* New results. NumPy allocates a large one through us, so that it owns its data like any other array, yet
 * starts on a cache line of our choice and may take the pages of one that has died. */
#include "python/glue.h"

#include <string.h>

#include "system/workspace.h"

enum { OURS_FROM_BYTES = 64 << 10 }; /* below this, aligning a result costs more than it saves */

static _Thread_local const char *read_beside[2]; /* while the next result is written */

/* The word before a result says how far into its block it starts. */
static int64_t shift_of(const void *memory) { return ((const int64_t *)memory)[-1]; }
static char *block_of(const void *memory) { return (char *)memory - shift_of(memory); }
static int64_t old_bytes(const void *memory) {
    return stc_max(0, stc_old_bytes(block_of(memory)) - shift_of(memory));
}

static void *allocate(void *context, size_t bytes) {
    char *block = bytes >> 62 ? NULL : stc_result_take((int64_t)bytes + STC_MOST_SHIFT, false);
    if (!block) return NULL;
    const int64_t shift = stc_shift_from(block, read_beside);
    ((int64_t *)(block + shift))[-1] = shift;
    return block + shift;
}

static void *allocate_zeros(void *context, size_t count, size_t each) {
    void *memory = __builtin_mul_overflow(count, each, &count) ? NULL : allocate(context, count);
    return memory ? memset(memory, 0, (size_t)stc_min((int64_t)count, old_bytes(memory))) : NULL;
}

static void release(void *context, void *memory, size_t bytes) {
    if (memory) stc_workspace_give(block_of(memory));
}

static void *resize(void *context, void *memory, size_t bytes) {
    void *moved = allocate(context, bytes);
    if (!moved || !memory) return moved;
    memcpy(moved, memory,
           (size_t)stc_min((int64_t)bytes, stc_block_bytes(block_of(memory)) - shift_of(memory)));
    release(context, memory, 0);
    return moved;
}

static PyDataMem_Handler HANDLER = {"stc", 1, {NULL, allocate, allocate_zeros, resize, release}};
static PyObject *handler;

int stc_set_up_results(void) {
    if (!handler) handler = PyCapsule_New(&HANDLER, "mem_handler", NULL);
    return handler ? 0 : -1;
}

static bool set_handler(PyObject *wanted, PyObject **before) {
    *before = PyDataMem_SetHandler(wanted);
    return *before;
}

PyObject *stc_new_result(const stc_plan *plan, char *const *operands, const char **zeros_from) {
    npy_intp shape[STC_MAX_AXES], strides[STC_MAX_AXES], bytes = stc_type_bytes(plan->type);
    for (int d = 0; d < plan->rank; d++) bytes *= shape[d] = plan->shape[d], strides[d] = plan->strides[d];
    PyObject *theirs = NULL, *ours;
    if (bytes >= OURS_FROM_BYTES) {
        stc_find_operands(plan, plan->node_count - 1, operands, read_beside);
        if (!set_handler(handler, &theirs)) return NULL;
    }
    PyArray_Descr *dtype = PyArray_DescrFromType(stc_numpy_type(plan->type));
    PyObject *result = PyArray_NewFromDescr(&PyArray_Type, dtype, plan->rank, shape, strides, NULL, 0, NULL);
    if (!theirs) return result;
    const char *data = result ? PyArray_DATA((PyArrayObject *)result) : NULL;
    if (data && old_bytes(data) < bytes) *zeros_from = data + old_bytes(data);

    PyObject *kind, *error, *traceback;
    PyErr_Fetch(&kind, &error, &traceback);
    if (set_handler(theirs, &ours))
        Py_DECREF(ours);
    else
        Py_CLEAR(result);
    Py_DECREF(theirs);
    if (kind) PyErr_Restore(kind, error, traceback);
    return result;
}
