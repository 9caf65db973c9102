#define STC_LOADS_NUMPY
#include "python/glue.h"

#define METHOD(name) {#name, (PyCFunction)(void (*)(void))stc_py_##name, METH_FASTCALL}

/* stc_backend/native/calls.py says what each takes. */
static PyMethodDef METHODS[] = {
    METHOD(layouts),
    METHOD(tensordot_words),
    METHOD(is_small),
    METHOD(gate),
    METHOD(watch_options),
    METHOD(configure),
    METHOD(plan),
    METHOD(address),
    METHOD(run),
    METHOD(report_flags),
    METHOD(exchange),
    METHOD(recycle_large_arrays),
    METHOD(hook_matmul),
    {0},
};

int stc_install(uintptr_t module) {
    PyGILState_STATE state = PyGILState_Ensure();
    bool failed = _import_array() < 0 || _import_umath() < 0 || stc_set_up_results() < 0 ||
                  stc_find_matmul_loops() < 0 || PyModule_AddFunctions((PyObject *)module, METHODS) < 0;
    if (failed) PyErr_Print();
    PyGILState_Release(state);
    return failed;
}
