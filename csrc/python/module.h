/* What the extension has beside stc.h: the few calls that take Python objects. Reading an array's layout or
 * making a result through cffi would cost more than a whole small product. */
#pragma once
#include <stdlib.h> /* which cffi's code needs, and the stable ABI leaves out */
#include <string.h>
#if __has_include(<alloca.h>)
#include <alloca.h>
#endif

#include "stc.h"

/* Adds those calls to the module with this id(), and loads NumPy's C API. */
int stc_install(uintptr_t module);

/* Makes the patch look afresh at the calls that it has left with NumPy. */
void stc_forget_refusals(void);
