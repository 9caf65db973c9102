/* Lets the processes of one `python -m stc run` share the CPUs. Each notes on a common page until when it
 * expects to compute, so one that dies holds nothing for long. */
#pragma once
#include "stc.h"

void stc_announce_work(double seconds);
int stc_other_busy_processes(void);
