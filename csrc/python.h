/* Entry points that take NumPy arrays by their id(). Asking an array for its address from Python would
 * cost more than a whole small product. */
#include "stc.h"

/* The start of PyArrayObject, which NumPy's ABI fixes. native.py checks it at import. */
typedef struct {
    PyObject_HEAD char *data;
} array_head;

static void *stc_array_data(uintptr_t array) { return ((array_head *)array)->data; }

static int stc_run_arrays(const stc_step *step, uintptr_t a, uintptr_t b, uintptr_t c) {
    return stc_run(step, stc_array_data(a), stc_array_data(b), stc_array_data(c), (stc_scalar){1, 0},
                   (stc_scalar){0, 0}, NULL);
}
