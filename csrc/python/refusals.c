/* Remembers which patched calls were left with NumPy, so that a repeat is not priced again.
 * Only a digest is kept: two calls that share one would both stay with NumPy, which is always right. */
#include "python/glue.h"

#include <stdatomic.h>

enum { SLOT_BITS = 12, DEEPEST = 4 };

static struct {
    _Atomic uint64_t call, with_settings;
} refused[1 << SLOT_BITS];
static _Atomic npy_intp era;
static PyObject *local_options;

void stc_forget_refusals(void) { era++; }

STC_METHOD(stc_py_watch_options) {
    if (!stc_takes(count, 1)) return NULL;
    local_options = Py_NewRef(args[0]);
    Py_RETURN_NONE;
}

static uint64_t with(uint64_t digest, npy_intp word) {
    return digest ? (digest ^ digest >> 29 ^ (uint64_t)word) * 0x9e3779b97f4a7c15u : 0;
}

static uint64_t with_words(uint64_t digest, const npy_intp *words, int count) {
    for (int i = 0; i < count; i++) digest = with(digest, words[i]);
    return digest;
}

uint64_t stc_digest_loop(int type, const npy_intp *lengths, const npy_intp *steps) {
    return with_words(with_words((uintptr_t)&refused[type], lengths, 4), steps, 9);
}

/* The tests of exact types come first, as they cost the least. */
static uint64_t with_value(uint64_t digest, PyObject *value, int depth) {
    PyObject *name, *item;
    digest = depth > DEEPEST ? 0 : with(digest, (npy_intp)Py_TYPE(value));
    if (PyLong_CheckExact(value)) return with(digest, PyLong_AsLongAndOverflow(value, &(int){0}));
    if (PyUnicode_CheckExact(value)) return with(digest, PyObject_Hash(value));
    if (PyTuple_CheckExact(value) || PyList_CheckExact(value)) {
        for (Py_ssize_t place = 0; digest && place < Py_SIZE(value); place++) {
            item = PyList_CheckExact(value) ? PyList_GetItem(value, place) : PyTuple_GetItem(value, place);
            digest = item ? with_value(digest, item, depth + 1) : 0;
        }
        return with(digest, Py_SIZE(value));
    }
    if (PyDict_CheckExact(value)) {
        for (Py_ssize_t place = 0; digest && PyDict_Next(value, &place, &name, &item);)
            digest = with_value(with_value(digest, name, depth + 1), item, depth + 1);
        return digest;
    }
    if (PyArray_Check(value)) {
        PyArrayObject *array = (PyArrayObject *)value;
        int rank = PyArray_NDIM(array);
        digest = with(with(digest, stc_type_of(array)), rank);
        return with_words(with_words(digest, PyArray_DIMS(array), rank), PyArray_STRIDES(array), rank);
    }
    return value == Py_None || PyBool_Check(value) || PyType_Check(value) ? with(digest, (npy_intp)value) : 0;
}

uint64_t stc_digest_call(PyObject *function, PyObject *arguments, PyObject *keywords) {
    uint64_t digest = with_value((uintptr_t)function, arguments, 0);
    return keywords ? with_value(digest, keywords, 0) : digest;
}

static uint64_t with_settings(uint64_t call) {
    PyObject *options = PyObject_CallNoArgs(local_options);
    Py_hash_t hash = options ? PyObject_Hash(options) : -1;
    Py_XDECREF(options);
    return with(with(call, era), hash);
}

bool stc_was_refused(uint64_t call) {
    uint64_t slot = call >> (64 - SLOT_BITS);
    return call && refused[slot].call == call && refused[slot].with_settings == with_settings(call);
}

void stc_note_refusal(uint64_t call, PyObject *reason, PyObject *lasting) {
    uint64_t slot = call >> (64 - SLOT_BITS);
    if (!call || PySequence_Contains(lasting, reason) <= 0) return;
    refused[slot].with_settings = with_settings(call);
    refused[slot].call = call;
}
