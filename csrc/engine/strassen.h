/* Strassen as data: coefficient tables, the partition of a slice into blocks, and peeling. */
#pragma once
#include "kernel.h"

void stc_run_packed(const stc_slice *slice, stc_team team, stc_scratch *scratch);
