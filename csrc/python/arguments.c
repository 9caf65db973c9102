/* Reads a call's arguments into the bytes under which its plan is kept. */
#include "python/glue.h"

int stc_type_of(PyArrayObject *array) {
    int number = PyArray_TYPE(array), type = STC_OTHER_TYPE;
    switch (number) {
    case NPY_FLOAT:
        type = STC_FLOAT32;
        break;
    case NPY_DOUBLE:
        type = STC_FLOAT64;
        break;
    case NPY_CFLOAT:
        type = STC_COMPLEX64;
        break;
    case NPY_CDOUBLE:
        type = STC_COMPLEX128;
        break;
    case NPY_BOOL:
        type = STC_BOOL;
        break;
    case NPY_HALF:
        type = STC_FLOAT16;
        break;
    default:
        if (!PyTypeNum_ISINTEGER(number)) return STC_OTHER_TYPE + 64 * number; /* so that keys still differ */
        type = (PyTypeNum_ISSIGNED(number) ? STC_INT8 : STC_UINT8) +
               __builtin_ctz((unsigned)PyArray_ITEMSIZE(array));
    }
    return type + (PyArray_ISNOTSWAPPED(array) ? 0 : STC_BYTES_SWAPPED) +
           (PyArray_ISALIGNED(array) ? 0 : STC_UNALIGNED);
}

static PyArrayObject *array_at(PyObject *const *args, Py_ssize_t operands, Py_ssize_t number) {
    return (PyArrayObject *)(number < operands ? PyTuple_GetItem(args[0], number) : args[1]);
}

STC_METHOD(stc_py_layouts) {
    if (!stc_takes(count, 2)) return NULL;
    Py_ssize_t operands = PyTuple_Size(args[0]), arrays = operands + (args[1] != Py_None), words = 1;
    if (operands < 0) return NULL;
    for (Py_ssize_t number = 0; number < arrays; number++) {
        PyArrayObject *array = array_at(args, operands, number);
        if (!PyArray_CheckExact((PyObject *)array)) Py_RETURN_NONE;
        words += 2 + 2 * PyArray_NDIM(array);
    }
    PyObject *bytes = PyBytes_FromStringAndSize(NULL, words * (Py_ssize_t)sizeof(int64_t));
    if (!bytes) return NULL;
    int64_t *word = (int64_t *)PyBytes_AsString(bytes);
    *word++ = 2 * operands + (arrays > operands);
    for (Py_ssize_t number = 0; number < arrays; number++) {
        PyArrayObject *array = array_at(args, operands, number);
        int rank = PyArray_NDIM(array);
        *word++ = stc_type_of(array), *word++ = rank;
        for (int d = 0; d < rank; d++)
            word[d] = PyArray_DIM(array, d), word[rank + d] = PyArray_STRIDE(array, d);
        word += 2 * rank;
    }
    return bytes;
}

/* A whole number, or a list or tuple of them, as distinct axes. Returns their count, or -1. */
static int read_axes(PyObject *value, int rank, int *axes) {
    bool is_tuple = PyTuple_CheckExact(value), listed = is_tuple || PyList_CheckExact(value);
    Py_ssize_t count = listed ? Py_SIZE(value) : 1;
    uint64_t seen = 0;
    for (Py_ssize_t i = 0; i < count; i++) {
        PyObject *item = !listed ? value : is_tuple ? PyTuple_GetItem(value, i) : PyList_GetItem(value, i);
        int overflow = 0;
        long axis = item && PyLong_CheckExact(item) ? PyLong_AsLongAndOverflow(item, &overflow) : rank;
        axis += axis < 0 ? rank : 0;
        if (overflow || axis < 0 || axis >= rank || seen >> axis & 1) return -1;
        axes[i] = (int)axis, seen |= (uint64_t)1 << axis;
    }
    return (int)count;
}

static int read_axis_pairs(PyObject *value, const int rank[2], int axes[2][STC_MAX_AXES]) {
    if (PyLong_CheckExact(value)) {
        int overflow;
        long count = PyLong_AsLongAndOverflow(value, &overflow);
        if (count < 0 || count > rank[0] || count > rank[1]) return -1;
        for (int i = 0; i < count; i++) axes[0][i] = rank[0] - (int)count + i, axes[1][i] = i;
        return (int)count;
    }
    bool is_tuple = PyTuple_CheckExact(value);
    if (!(is_tuple || PyList_CheckExact(value)) || Py_SIZE(value) != 2) return -1;
    int counts[2];
    for (int x = 0; x < 2; x++)
        counts[x] =
            read_axes(is_tuple ? PyTuple_GetItem(value, x) : PyList_GetItem(value, x), rank[x], axes[x]);
    return counts[0] == counts[1] ? counts[0] : -1;
}

STC_METHOD(stc_py_tensordot_words) {
    if (!stc_takes(count, 4)) return NULL;
    if (!PyArray_CheckExact(args[0]) || !PyArray_CheckExact(args[1])) Py_RETURN_NONE;
    int rank[2] = {PyArray_NDIM((PyArrayObject *)args[0]), PyArray_NDIM((PyArrayObject *)args[1])};
    int axes[2][STC_MAX_AXES], pairs = read_axis_pairs(args[2], rank, axes), labels = rank[0] + rank[1];
    if (pairs < 0) return PyErr_Occurred() ? NULL : Py_NewRef(Py_None);
    bool ordered = args[3] == Py_True, summed[2 * STC_MAX_AXES] = {0};
    int64_t words[11 + 6 * STC_MAX_AXES], *word = words, kept = labels - 2 * pairs;
    *word++ = labels, *word++ = 2, *word++ = 1, *word++ = 0, *word++ = true, *word++ = ordered;
    for (int x = 0, label = 0; x < 2; x++) {
        *word++ = rank[x];
        for (int d = 0; d < rank[x]; d++) *word++ = label++;
    }
    for (int i = 0; i < pairs; i++)
        word[axes[1][i] - rank[1]] = axes[0][i], summed[axes[0][i]] = summed[rank[0] + axes[1][i]] = true;
    *word++ = 0, *word++ = 1, *word++ = kept;
    for (int label = 0; label < labels; label++)
        if (!summed[label]) *word++ = label;
    while (ordered && kept) *word++ = --kept;
    return PyBytes_FromStringAndSize((char *)words, (word - words) * (Py_ssize_t)sizeof *words);
}

static void find_bounds(PyArrayObject *array, uintptr_t *low, uintptr_t *high) {
    *low = (uintptr_t)PyArray_DATA(array), *high = *low + (uintptr_t)PyArray_ITEMSIZE(array);
    for (int d = 0; d < PyArray_NDIM(array); d++) {
        npy_intp reach = (PyArray_DIM(array, d) - 1) * PyArray_STRIDE(array, d);
        *(reach < 0 ? low : high) += (uintptr_t)reach;
    }
}

bool stc_may_overlap(PyArrayObject *x, PyArrayObject *y) {
    uintptr_t x_low, x_high, y_low, y_high;
    find_bounds(x, &x_low, &x_high), find_bounds(y, &y_low, &y_high);
    return x_low < y_high && y_low < x_high;
}
