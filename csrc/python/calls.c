/* Makes plans, and runs them on arrays. */
#include "python/glue.h"

static const double RELEASE_GIL_SECONDS = 10e-6;  /* a shorter call would spend its time getting it back */
static const double RECOUNT_CPUS_SECONDS = 25e-6; /* from here on a plan may want threads */
enum { FEW_OPERANDS = 15 };

static PyObject *judge;
static unsigned long main_thread;

STC_METHOD(stc_py_configure) {
    if (!stc_takes(count, 2)) return NULL;
    judge = Py_NewRef(args[0]), main_thread = PyLong_AsUnsignedLong(args[1]);
    return PyErr_Occurred() ? NULL : Py_NewRef(Py_None);
}

bool stc_is_main_thread(void) { return PyThread_get_thread_ident() == main_thread; }

static void free_plan(PyObject *capsule) { stc_free_plan(PyCapsule_GetPointer(capsule, NULL)); }

STC_METHOD(stc_py_plan) {
    if (!stc_takes(count, 4)) return NULL;
    const int64_t *expression = (void *)PyBytes_AsString(args[0]),
                  *layouts = (void *)PyBytes_AsString(args[1]);
    const stc_options *options = (void *)PyBytes_AsString(args[3]);
    int type = (int)PyLong_AsLong(args[2]);
    if (PyErr_Occurred()) return NULL;
    stc_plan *plan;
    int status = *layouts / 2 == expression[1]
                     ? stc_make_plan(expression, layouts + 1, *layouts % 2, type, options, &plan)
                     : STC_REFUSED;
    if (status == STC_REFUSED) Py_RETURN_NONE;
    if (status == STC_TOO_LARGE)
        return PyErr_Format(PyExc_MemoryError, "cannot allocate or count the entries of this contraction: "
                                               "a result or a sum is too large for 63 bits");
    if (status) return PyErr_NoMemory();
    PyObject *capsule = PyCapsule_New(plan, NULL, free_plan);
    if (!capsule) stc_free_plan(plan);
    return capsule;
}

STC_METHOD(stc_py_address) {
    void *plan = stc_takes(count, 1) ? PyCapsule_GetPointer(args[0], NULL) : NULL;
    return plan ? PyLong_FromVoidPtr(plan) : NULL;
}

typedef struct {
    stc_call call;
    PyThreadState *thread; /* while the GIL is released */
} python_call;

static void enter_python(stc_call *call) {
    if (((python_call *)call)->thread) PyEval_RestoreThread(((python_call *)call)->thread);
}

static void leave_python(stc_call *call) {
    if (((python_call *)call)->thread) PyEval_SaveThread();
}

static int poll_signals(stc_call *call) {
    enter_python(call);
    int raised = PyErr_CheckSignals();
    leave_python(call);
    return raised;
}

static int ask_guard(stc_call *call, const stc_choice *choice, const stc_outcome *outcome,
                     uint64_t *admitted) {
    enter_python(call);
    PyObject *mask = PyObject_CallFunction(judge, "KK", (unsigned long long)(uintptr_t)choice,
                                           (unsigned long long)(uintptr_t)outcome);
    if (mask) *admitted = PyLong_AsUnsignedLongLongMask(mask), Py_DECREF(mask);
    leave_python(call);
    return !mask;
}

static int execute(const stc_plan *plan, char *const *data, python_call *python) {
    if (plan->seconds >= RELEASE_GIL_SECONDS) {
        if (stc_is_main_thread()) python->call.poll = poll_signals;
        python->thread = PyEval_SaveThread();
    }
    int status = stc_execute(plan, data, &python->call);
    enter_python(&python->call);
    if (status == STC_NO_MEMORY)
        PyErr_Format(PyExc_MemoryError, "cannot allocate %lld bytes of workspace",
                     (long long)python->call.wanted_bytes);
    return status;
}

static stc_scalar scalar_of(PyObject *number) {
    return (stc_scalar){PyComplex_RealAsDouble(number), PyComplex_ImagAsDouble(number)};
}

static bool can_write(PyArrayObject *out, PyObject *operands, int count) {
    bool apart = PyArray_ISWRITEABLE(out);
    for (int number = 0; apart && number < count; number++)
        apart = !stc_may_overlap(out, (PyArrayObject *)PyTuple_GetItem(operands, number));
    return apart;
}

STC_METHOD(stc_py_run) {
    if (count != 3 && !stc_takes(count, 7)) return NULL;
    const stc_plan *plan = PyCapsule_GetPointer(args[0], NULL);
    PyObject *operands = args[1], *out = args[2];
    if (!plan) return NULL;
    python_call python = {{.alpha = {1, 0}, .judge = ask_guard}};
    if (count > 3) {
        python.call.alpha = scalar_of(args[3]), python.call.beta = scalar_of(args[4]);
        python.call.outcomes = PyLong_AsVoidPtr(args[5]), python.call.only_scans = args[6] == Py_True;
        if (PyErr_Occurred()) return NULL;
    }
    if (out != Py_None && !can_write((PyArrayObject *)out, operands, plan->operands)) Py_RETURN_NONE;
    bool recounts = plan->seconds >= RECOUNT_CPUS_SECONDS && !python.call.only_scans;
    if (recounts && stc_affinity() != plan->options.affinity) Py_RETURN_NONE;

    char *few[FEW_OPERANDS + 1];
    char **data =
        plan->operands <= FEW_OPERANDS ? few : PyMem_Malloc((size_t)(plan->operands + 1) * sizeof *data);
    if (!data) return PyErr_NoMemory();
    for (int number = 0; number < plan->operands; number++)
        data[number] = PyArray_DATA((PyArrayObject *)PyTuple_GetItem(operands, number));
    PyObject *result = out != Py_None || python.call.only_scans
                           ? Py_NewRef(out)
                           : stc_new_result(plan, data, &python.call.zeros_from);
    data[plan->operands] = !result || result == Py_None ? NULL : PyArray_DATA((PyArrayObject *)result);
    int status = result ? execute(plan, data, &python) : STC_NO_MEMORY;
    if (data != few) PyMem_Free(data);

    PyObject *flags = status ? NULL : PyLong_FromLong(python.call.flags);
    PyObject *both = flags ? PyTuple_Pack(2, result, flags) : NULL;
    Py_XDECREF(result), Py_XDECREF(flags);
    return both;
}

STC_METHOD(stc_py_report_flags) {
    if (!stc_takes(count, 2)) return NULL;
    const char *name = PyUnicode_AsUTF8AndSize(args[0], NULL);
    long flags = PyLong_AsLong(args[1]);
    int errors = (flags & STC_OVERFLOW ? NPY_FPE_OVERFLOW : 0) |
                 (flags & STC_UNDERFLOW ? NPY_FPE_UNDERFLOW : 0) |
                 (flags & STC_INVALID ? NPY_FPE_INVALID : 0);
    return PyErr_Occurred() || PyUFunc_GiveFloatingpointErrors(name, errors) < 0 ? NULL : Py_NewRef(Py_None);
}
