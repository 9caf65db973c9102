/* Shared by the files that speak to CPython and NumPy. */
#pragma once
#define PY_SSIZE_T_CLEAN
#include <Python.h>

#define NPY_NO_DEPRECATED_API NPY_2_0_API_VERSION
#define NPY_TARGET_VERSION NPY_2_0_API_VERSION
#define PY_ARRAY_UNIQUE_SYMBOL stc_array_api
#define PY_UFUNC_UNIQUE_SYMBOL stc_ufunc_api
#ifndef STC_LOADS_NUMPY
#define NO_IMPORT_ARRAY
#define NO_IMPORT_UFUNC
#endif
#include <numpy/arrayobject.h>
#include <numpy/ufuncobject.h>

#include "python/module.h"
#include "system/floats.h"

#define STC_METHOD(name) PyObject *name(PyObject *module, PyObject *const *args, Py_ssize_t count)

static inline bool stc_takes(Py_ssize_t count, Py_ssize_t wanted) {
    if (count != wanted) PyErr_Format(PyExc_TypeError, "expected %zd arguments, not %zd", wanted, count);
    return count == wanted;
}

static inline int stc_numpy_type(int type) {
    return (int[]){NPY_FLOAT, NPY_DOUBLE, NPY_CFLOAT, NPY_CDOUBLE}[type];
}

/* arguments.c */
STC_METHOD(stc_py_layouts);
STC_METHOD(stc_py_tensordot_words);
int stc_type_of(PyArrayObject *array);
bool stc_may_overlap(PyArrayObject *x, PyArrayObject *y);

/* sizes.c */
STC_METHOD(stc_py_is_small);
bool stc_is_small(PyObject *arguments, PyObject *least, PyObject *as_dot);

/* refusals.c. A digest covers all in a call that its plan depends on, and is 0 if that cannot be told.
 * The last two functions may run Python code, so a signal handler may leave an error set. */
STC_METHOD(stc_py_watch_options);
uint64_t stc_digest_call(PyObject *function, PyObject *arguments, PyObject *keywords);
uint64_t stc_digest_loop(int type, const npy_intp *lengths, const npy_intp *steps); /* of matmul */
bool stc_was_refused(uint64_t call);
void stc_note_refusal(uint64_t call, PyObject *reason, PyObject *lasting);

/* results.c */
int stc_set_up_results(void);
PyObject *stc_new_result(const stc_plan *plan, char *const *operands, const char **zeros_from);

/* allocator.c */
STC_METHOD(stc_py_recycle_large_arrays);

/* hooks.c */
int stc_find_matmul_loops(void);
STC_METHOD(stc_py_exchange);
STC_METHOD(stc_py_gate);
STC_METHOD(stc_py_hook_matmul);

/* calls.c */
bool stc_is_main_thread(void);
STC_METHOD(stc_py_configure);
STC_METHOD(stc_py_plan);
STC_METHOD(stc_py_address);
STC_METHOD(stc_py_run);
STC_METHOD(stc_py_report_flags);
