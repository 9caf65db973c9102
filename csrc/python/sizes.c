/* Tells at a glance that a patched call is too small for stc, so that leaving it costs next to nothing. */
#include "python/glue.h"

static PyArrayObject *array_among(PyObject *arguments, Py_ssize_t place) {
    PyObject *item = place < Py_SIZE(arguments) ? PyTuple_GetItem(arguments, place) : NULL;
    return item && PyArray_Check(item) ? (PyArrayObject *)item : NULL;
}

static double product_of_sizes(PyObject *arguments) {
    double product = 1;
    for (Py_ssize_t place = 0; place < Py_SIZE(arguments); place++)
        if (array_among(arguments, place)) product *= (double)PyArray_SIZE(array_among(arguments, place));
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

STC_METHOD(stc_py_is_small) {
    if (!stc_takes(count, 2) || PyTuple_Size(args[0]) < 0) return NULL;
    PyObject *first = Py_SIZE(args[0]) ? PyTuple_GetItem(args[0], 0) : NULL;
    const char *text = first && PyUnicode_Check(first) ? PyUnicode_AsUTF8AndSize(first, NULL) : NULL;
    PyErr_Clear();
    double work = text ? einsum_work(args[0], text) : product_of_sizes(args[0]),
           least = PyFloat_AsDouble(args[1]);
    return PyErr_Occurred() ? NULL : PyBool_FromLong(work < least);
}

STC_METHOD(stc_py_is_small_dot) {
    if (!stc_takes(count, 2) || PyTuple_Size(args[0]) < 0) return NULL;
    PyArrayObject *a = array_among(args[0], 0), *b = array_among(args[0], 1);
    double least = PyFloat_AsDouble(args[1]), work = 0;
    if (a && b && PyArray_NDIM(a) && PyArray_NDIM(b) && PyArray_NDIM(a) + PyArray_NDIM(b) > 2 &&
        PyArray_SIZE(a))
        work = (double)(PyArray_SIZE(a) / PyArray_DIM(a, PyArray_NDIM(a) - 1)) * (double)PyArray_SIZE(b);
    return PyErr_Occurred() ? NULL : PyBool_FromLong(work < least);
}
