/* Tells at a glance that a patched call is too small for stc, so that leaving it costs next to nothing. */
#include "python/glue.h"

static PyArrayObject *array_among(PyObject *arguments, Py_ssize_t place) {
    PyObject *item = place < Py_SIZE(arguments) ? PyTuple_GetItem(arguments, place) : NULL;
    return item && PyArray_Check(item) ? (PyArrayObject *)item : NULL;
}

static double product_of_sizes(PyObject *arguments) {
    double product = 1;
    for (Py_ssize_t place = 0; place < Py_SIZE(arguments); place++) {
        PyArrayObject *array = array_among(arguments, place);
        if (array) product *= (double)PyArray_SIZE(array);
    }
    return product;
}

/* The product of the labels' lengths, or more. A view has no work. */
static double einsum_work(PyObject *arguments, const char *text) {
    bool seen[128] = {0};
    double work = 1;
    int place = 1, axis = 0, labels = 0, letters = 0;
    for (; *text && *text != '-'; text++) {
        if (*text == ',') place++, axis = 0;
        if (*text == ',' || *text == ' ') continue;
        PyArrayObject *array = array_among(arguments, place);
        if (*text == '.' || *text & 128 || !array || axis >= PyArray_NDIM(array))
            return product_of_sizes(arguments);
        npy_intp length = PyArray_DIM(array, axis++);
        if (length == 1) continue;
        if (!seen[(int)*text]) work *= (double)length, labels++;
        seen[(int)*text] = true, letters++;
    }
    int kept = *text ? 0 : letters == labels ? labels : -1;
    for (; *text; text++) kept += seen[*text & 127];
    return place == 1 && kept == labels ? 0 : work;
}

static double work_of(PyObject *arguments) {
    PyObject *first = Py_SIZE(arguments) ? PyTuple_GetItem(arguments, 0) : NULL;
    const char *text = first && PyUnicode_Check(first) ? PyUnicode_AsUTF8AndSize(first, NULL) : NULL;
    PyErr_Clear();
    return text ? einsum_work(arguments, text) : product_of_sizes(arguments);
}

static double dot_work(PyObject *arguments) {
    PyArrayObject *a = array_among(arguments, 0), *b = array_among(arguments, 1);
    if (!a || !b || !PyArray_NDIM(a) || !PyArray_NDIM(b) || PyArray_NDIM(a) + PyArray_NDIM(b) == 2 ||
        !PyArray_SIZE(a))
        return 0;
    return (double)(PyArray_SIZE(a) / PyArray_DIM(a, PyArray_NDIM(a) - 1)) * (double)PyArray_SIZE(b);
}

bool stc_is_small(PyObject *arguments, PyObject *least, PyObject *as_dot) {
    return (as_dot == Py_True ? dot_work(arguments) : work_of(arguments)) < PyFloat_AsDouble(least);
}

STC_METHOD(stc_py_is_small) {
    if (!stc_takes(count, 3) || PyTuple_Size(args[0]) < 0) return NULL;
    bool small = stc_is_small(args[0], args[1], args[2]);
    return PyErr_Occurred() ? NULL : PyBool_FromLong(small);
}
