/* Reaches the NumPy functions that have no Python code to exchange. */
#include "python/glue.h"

#include "system/blas.h"

STC_METHOD(stc_py_exchange) {
    if (!stc_takes(count, 3)) return NULL;
    PyObject *size = PyObject_GetAttrString((PyObject *)Py_TYPE(args[0]), "__basicsize__");
    if (!size) return NULL;
    PyObject **slots = (PyObject **)args[0], **found = NULL;
    size_t length = PyLong_AsSize_t(size) / sizeof *slots, matches = 0;
    Py_DECREF(size);
    for (size_t slot = sizeof(PyObject) / sizeof *slots; slot < length; slot++)
        if (slots[slot] == args[1]) found = &slots[slot], matches++;
    if (matches != 1) Py_RETURN_FALSE;
    *found = Py_NewRef(args[2]); /* the old one keeps its reference, as another thread may be inside it */
    Py_RETURN_TRUE;
}

enum { ORIGINAL, ATTEMPT, LASTING, LEAST, AS_DOT, GATE_PARTS };

static PyObject *pass_gate(PyObject *gate, PyObject *arguments, PyObject *keywords) {
    PyObject *original = PyTuple_GetItem(gate, ORIGINAL);
    bool stays = Py_SIZE(arguments) > 1 &&
                 stc_is_small(arguments, PyTuple_GetItem(gate, LEAST), PyTuple_GetItem(gate, AS_DOT));
    uint64_t call = stays ? 0 : stc_digest_call(original, arguments, keywords);
    if (!stays && !stc_was_refused(call) && !PyErr_Occurred()) {
        PyObject *answer = PyObject_CallFunction(PyTuple_GetItem(gate, ATTEMPT), "OON", original, arguments,
                                                 keywords ? Py_NewRef(keywords) : PyDict_New());
        if (!answer || !PyUnicode_CheckExact(answer)) return answer;
        stc_note_refusal(call, answer, PyTuple_GetItem(gate, LASTING));
        Py_DECREF(answer);
    }
    return PyErr_Occurred() ? NULL : PyObject_Call(original, arguments, keywords);
}

STC_METHOD(stc_py_gate) {
    static PyMethodDef method = {"gate", (PyCFunction)(void (*)(void))pass_gate,
                                 METH_VARARGS | METH_KEYWORDS};
    if (!stc_takes(count, GATE_PARTS)) return NULL;
    PyObject *gate = PyTuple_Pack(GATE_PARTS, args[0], args[1], args[2], args[3], args[4]);
    PyObject *function = gate ? PyCFunction_NewEx(&method, gate, NULL) : NULL;
    Py_XDECREF(gate);
    return function;
}

static PyUFuncGenericFunction originals[4];
static PyObject *serve, *lasting;
static _Atomic double least_work = INFINITY;

int stc_find_matmul_loops(void) {
    PyObject *numpy = PyImport_ImportModule("numpy._core._multiarray_umath");
    PyUFuncObject *matmul = numpy ? (PyUFuncObject *)PyObject_GetAttrString(numpy, "matmul") : NULL;
    Py_XDECREF(numpy);
    if (!matmul) return -1;
    stc_matmul_loop loops[4] = {0};
    for (int type = STC_FLOAT32; type <= STC_COMPLEX128; type++)
        for (int loop = 0; loop < matmul->ntypes; loop++)
            if (matmul->types[3 * loop] == stc_numpy_type(type))
                loops[type] = (stc_matmul_loop)matmul->functions[loop];
    if (!stc_matmul_loops[0]) stc_adopt_blas(loops); /* at a second import, they may be ours */
    Py_DECREF(matmul);
    return 0;
}

/* The batch of one operand, or the result, as an array of three axes. */
static PyObject *view_of(int type, int operand, char **data, const npy_intp *lengths, const npy_intp *steps) {
    npy_intp shape[3] = {lengths[0], lengths[1 + (operand == STC_B)], lengths[3 - (operand == STC_A)]};
    npy_intp strides[3] = {steps[operand], steps[3 + 2 * operand], steps[4 + 2 * operand]};
    return PyArray_NewFromDescr(&PyArray_Type, PyArray_DescrFromType(stc_numpy_type(type)), 3, shape, strides,
                                data[operand], operand == STC_C ? NPY_ARRAY_WRITEABLE : 0, NULL);
}

static int raise_again(void *error) {
    PyErr_SetObject((PyObject *)Py_TYPE(error), error);
    Py_DECREF(error);
    return -1;
}

/* A loop cannot raise. What a signal handler raised in it is raised when matmul has returned. */
static void put_off_error(void) {
    PyObject *kind, *error, *traceback;
    bool wanted = stc_is_main_thread() && !PyErr_ExceptionMatches(PyExc_MemoryError);
    PyErr_Fetch(&kind, &error, &traceback);
    PyErr_NormalizeException(&kind, &error, &traceback);
    if (!wanted || Py_AddPendingCall(raise_again, error)) Py_XDECREF(error);
    Py_XDECREF(kind), Py_XDECREF(traceback);
}

static bool offer(int type, char **data, const npy_intp *lengths, const npy_intp *steps) {
    uint64_t call = stc_digest_loop(type, lengths, steps);
    if (stc_was_refused(call) || PyErr_Occurred()) return false;
    PyObject *views[3] = {0}, *answer = NULL;
    for (int x = STC_A; x <= STC_C && (!x || views[x - 1]); x++)
        views[x] = view_of(type, x, data, lengths, steps);
    if (views[STC_C])
        answer = PyObject_CallFunctionObjArgs(serve, views[STC_A], views[STC_B], views[STC_C], NULL);
    bool served = answer && !PyUnicode_CheckExact(answer);
    if (answer && !served) stc_note_refusal(call, answer, lasting);
    for (int x = STC_A; x <= STC_C; x++) Py_XDECREF(views[x]);
    Py_XDECREF(answer);
    return served;
}

static bool was_served(int type, char **data, const npy_intp *lengths, const npy_intp *steps) {
    if ((double)lengths[0] * (double)lengths[1] * (double)lengths[2] * (double)lengths[3] < least_work)
        return false;
    stc_float_state floats = stc_save_floats(); /* NumPy reads the flags of all its loops at the end */
    PyGILState_STATE state = PyGILState_Ensure();
    bool served = offer(type, data, lengths, steps);
    if (PyErr_Occurred()) put_off_error();
    PyGILState_Release(state);
    stc_restore_floats(floats);
    return served;
}

#define LOOP(name, type)                                                                                     \
    static void name(char **data, const npy_intp *lengths, const npy_intp *steps, void *extra) {             \
        if (!was_served(type, data, lengths, steps)) originals[type](data, lengths, steps, extra);           \
    }
LOOP(float32_loop, STC_FLOAT32)
LOOP(float64_loop, STC_FLOAT64)
LOOP(complex64_loop, STC_COMPLEX64)
LOOP(complex128_loop, STC_COMPLEX128)

STC_METHOD(stc_py_hook_matmul) {
    static const PyUFuncGenericFunction OURS[] = {float32_loop, float64_loop, complex64_loop,
                                                  complex128_loop};
    if (!stc_takes(count, 4)) return NULL;
    bool hooks = args[1] != Py_None, done = true;
    /* Never released, as another thread may be using them. */
    if (hooks) serve = Py_NewRef(args[1]), lasting = Py_NewRef(args[2]);
    least_work = hooks ? PyFloat_AsDouble(args[3]) : INFINITY;
    for (int type = STC_FLOAT32; type <= STC_COMPLEX128; type++) {
        int number = stc_numpy_type(type), signature[3] = {number, number, number};
        PyUFuncGenericFunction before;
        if (!hooks && !originals[type]) continue;
        done &=
            !PyUFunc_ReplaceLoopBySignature((PyUFuncObject *)args[0], hooks ? OURS[type] : originals[type],
                                            signature, originals[type] ? &before : &originals[type]);
    }
    return PyErr_Occurred() ? NULL : PyBool_FromLong(done);
}
