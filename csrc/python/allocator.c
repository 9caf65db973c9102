/* An allocator for all of NumPy's arrays, which the runner installs. A program's large temporaries then take
 * the pages of those that have just died, where the system would first fill new ones with zeros. */
#include "python/glue.h"

#include "system/workspace.h"

static const PyDataMemAllocator *numpys;

/* Small arrays stay with NumPy's allocator. The address tells whose a block is, so none of those may look
 * ours. */
static void *allocate_small(size_t bytes, bool zeroed) {
    void *memory = zeroed ? numpys->calloc(numpys->ctx, bytes, 1) : numpys->malloc(numpys->ctx, bytes);
    if (!stc_is_mapped(memory)) return memory;
    void *another = allocate_small(bytes, zeroed);
    numpys->free(numpys->ctx, memory, bytes);
    return another;
}

static void *allocate_any(size_t bytes, bool zeroed) {
    if (bytes >= STC_MAPPED_FROM_BYTES) return bytes >> 62 ? NULL : stc_result_take((int64_t)bytes, zeroed);
    return allocate_small(bytes, zeroed);
}

static void *allocate(void *context, size_t bytes) { return allocate_any(bytes, false); }

static void *allocate_zeros(void *context, size_t count, size_t each) {
    return __builtin_mul_overflow(count, each, &count) ? NULL : allocate_any(count, true);
}

static void release(void *context, void *memory, size_t bytes) {
    stc_is_mapped(memory) ? stc_workspace_give(memory) : numpys->free(numpys->ctx, memory, bytes);
}

/* An array that grows moves to NumPy's allocator, which can grow it further without a copy. */
static void *resize(void *context, void *memory, size_t bytes) {
    size_t held = stc_is_mapped(memory) ? (size_t)stc_block_bytes(memory) : bytes;
    if (!stc_is_mapped(memory)) {
        if (!stc_is_mapped(memory = numpys->realloc(numpys->ctx, memory, bytes))) return memory;
        void *moved = allocate_small(bytes, false);
        if (moved) memcpy(moved, memory, bytes), numpys->free(numpys->ctx, memory, bytes);
        return moved;
    }
    void *moved = allocate_small(bytes, false);
    if (moved) memcpy(moved, memory, held < bytes ? held : bytes), stc_workspace_give(memory);
    return moved;
}

STC_METHOD(stc_py_recycle_large_arrays) {
    static PyDataMem_Handler handler = {"stc", 1, {NULL, allocate, allocate_zeros, resize, release}};
    PyObject *current = PyDataMem_GetHandler();
    Py_XDECREF(current);
    if (!STC_MAPS || current != PyDataMem_DefaultHandler) return current ? Py_NewRef(Py_None) : NULL;
    const PyDataMem_Handler *theirs = PyCapsule_GetPointer(current, "mem_handler");
    PyObject *ours = theirs ? PyCapsule_New(&handler, "mem_handler", NULL) : NULL;
    if (!ours) return NULL;
    numpys = &theirs->allocator;
    PyObject *before = PyDataMem_SetHandler(ours);
    Py_DECREF(ours), Py_XDECREF(before);
    return before ? Py_NewRef(Py_None) : NULL;
}
