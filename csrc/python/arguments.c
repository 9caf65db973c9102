/* Reads a call's arguments into the bytes under which its plan is kept. */
#include "python/glue.h"

static int type_of(PyArrayObject *array) {
    int number = PyArray_TYPE(array), type = STC_OTHER_TYPE;
    switch (number) {
    case NPY_FLOAT: type = STC_FLOAT32; break;
    case NPY_DOUBLE: type = STC_FLOAT64; break;
    case NPY_CFLOAT: type = STC_COMPLEX64; break;
    case NPY_CDOUBLE: type = STC_COMPLEX128; break;
    case NPY_BOOL: type = STC_BOOL; break;
    case NPY_HALF: type = STC_FLOAT16; break;
    default:
        if (!PyTypeNum_ISINTEGER(number)) return STC_OTHER_TYPE + 64 * number; /* so that keys still differ */
        type = (PyTypeNum_ISSIGNED(number) ? STC_INT8 : STC_UINT8) + __builtin_ctz((unsigned)PyArray_ITEMSIZE(array));
    }
    return type + (PyArray_ISNOTSWAPPED(array) ? 0 : STC_BYTES_SWAPPED) + (PyArray_ISALIGNED(array) ? 0 : STC_UNALIGNED);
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
        *word++ = type_of(array), *word++ = rank;
        for (int d = 0; d < rank; d++) word[d] = PyArray_DIM(array, d), word[rank + d] = PyArray_STRIDE(array, d);
        word += 2 * rank;
    }
    return bytes;
}

typedef struct {
    int count;
    signed char at[2 * STC_MAX_AXES + 8];
} key;

/* Takes whole numbers in lists and tuples, nested up to `depth`. */
static bool add_axes(key *axes, PyObject *value, int depth) {
    enum { OPENS = 126, CLOSES = 127 };
    if (axes->count + 4 > (int)sizeof axes->at) return false;
    if (PyLong_CheckExact(value)) {
        int overflow;
        long axis = PyLong_AsLongAndOverflow(value, &overflow);
        axes->at[axes->count++] = (signed char)axis;
        return !overflow && -STC_MAX_AXES <= axis && axis <= STC_MAX_AXES;
    }
    bool is_tuple = PyTuple_CheckExact(value);
    if (!depth || !(is_tuple || PyList_CheckExact(value))) return false;
    axes->at[axes->count++] = OPENS;
    for (Py_ssize_t i = 0; i < Py_SIZE(value); i++)
        if (!add_axes(axes, is_tuple ? PyTuple_GetItem(value, i) : PyList_GetItem(value, i), depth - 1)) return false;
    axes->at[axes->count++] = CLOSES;
    return true;
}

STC_METHOD(stc_py_axes_key) {
    if (!stc_takes(count, 1)) return NULL;
    key axes;
    axes.count = 0;
    if (!add_axes(&axes, args[0], 2)) Py_RETURN_NONE;
    return PyBytes_FromStringAndSize((char *)axes.at, axes.count);
}

STC_METHOD(stc_py_is_small) {
    if (!stc_takes(count, 2)) return NULL;
    double most_work = 1, least = PyFloat_AsDouble(args[1]);
    for (Py_ssize_t i = 0, length = PyTuple_Size(args[0]); i < length; i++) {
        PyObject *item = PyTuple_GetItem(args[0], i);
        if (PyArray_Check(item)) most_work *= (double)PyArray_SIZE((PyArrayObject *)item);
    }
    return PyErr_Occurred() ? NULL : PyBool_FromLong(most_work < least);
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
