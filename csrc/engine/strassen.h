/* Strassen as data: cuts a slice into blocks, and runs every row of its table on them. */
#pragma once
#include "kernel.h"

void stc_run_packed(const stc_slice *slice, stc_team team, stc_scratch *scratch);
