/* The coefficient tables of the fast algorithms. */
#pragma once
#include "sums.h"

int stc_count_products(stc_table table);

/* Fills in one operand's terms for one row of a table, with positions counted in blocks. */
void stc_table_row(stc_table table, int row, int operand, stc_sum *sum);
