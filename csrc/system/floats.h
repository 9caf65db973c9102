/* A thread's floating-point mode and flags. On x86, fenv.h would take longer than a tiny product. */
#pragma once
#include "system/basics.h"

#if defined(__x86_64__)
typedef uint32_t stc_float_state;
static inline stc_float_state stc_save_floats(void) { return __builtin_ia32_stmxcsr(); }
static inline void stc_restore_floats(stc_float_state state) {
    if (state != stc_save_floats()) __builtin_ia32_ldmxcsr(state);
}

/* Takes on a mode, with the flags that we report clear and no traps: padding lanes compute too. */
static inline void stc_enter_floats(stc_float_state state) { stc_restore_floats((state & ~0x19u) | 0x1f80); }

static inline int stc_float_flags(void) {
    uint32_t raised = stc_save_floats();
    return (raised & 1 ? STC_INVALID : 0) | (raised & 8 ? STC_OVERFLOW : 0) |
           (raised & 16 ? STC_UNDERFLOW : 0);
}
#else
#include <fenv.h>
typedef fenv_t stc_float_state;
static inline stc_float_state stc_save_floats(void) {
    fenv_t state;
    fegetenv(&state);
    return state;
}
static inline void stc_restore_floats(stc_float_state state) { fesetenv(&state); }
static inline void stc_enter_floats(stc_float_state state) {
    fesetenv(&state);
    feholdexcept(&state);
}
static inline int stc_float_flags(void) {
    int raised = fetestexcept(FE_ALL_EXCEPT);
    return (raised & FE_INVALID ? STC_INVALID : 0) | (raised & FE_OVERFLOW ? STC_OVERFLOW : 0) |
           (raised & FE_UNDERFLOW ? STC_UNDERFLOW : 0);
}
#endif
