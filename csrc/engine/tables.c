#include "tables.h"

#include "engine.h"

/* A row says M = (sum of u A)(sum of v B), then C += w M. It gives u, v and w row by row, with w for the
 * transpose of C. In that form a table stays true when its three columns rotate. */
typedef int8_t table_entry[3][9];

/* Two levels are the Kronecker square of this table, and classical is its zeroth power. */
static const table_entry STRASSEN[7] = {
    {{1, 0, 0, 1}, {1, 0, 0, 1}, {1, 0, 0, 1}},  /* (A11 + A22)(B11 + B22) */
    {{0, 0, 1, 1}, {1, 0, 0, 0}, {0, 1, 0, -1}}, /* (A21 + A22) B11        */
    {{-1, 0, 1, 0}, {1, 1, 0, 0}, {0, 0, 0, 1}}, /* (A21 - A11)(B11 + B12) */
    {{1, 0, 0, 0}, {0, 1, 0, -1}, {0, 0, 1, 1}}, /* A11 (B12 - B22)        */
    {{1, 1, 0, 0}, {0, 0, 0, 1}, {-1, 0, 1, 0}}, /* (A11 + A12) B22        */
    {{0, 1, 0, -1}, {0, 0, 1, 1}, {1, 0, 0, 0}}, /* (A12 - A22)(B21 + B22) */
    {{0, 0, 0, 1}, {-1, 0, 1, 0}, {1, 1, 0, 0}}, /* A22 (B21 - B11)        */
};

/* 3 x 2 blocks times 2 x 3 in 15 products, the count that Hopcroft and Kerr proved. It comes from a random
 * walk over the flip graph of Kauers and Moosbauer, annealed for the fewest terms. */
static const table_entry THIRDS[15] = {
    {{0, 0, 1, 0, 0, 0}, {1, 0, 0, 0, 0, 0}, {-1, 1, 0, 0, 0, 0, 0, 1, 0}},
    {{0, 1, 0, 0, 0, 0}, {0, 1, 0, 0, -1, 0}, {1, 0, 0, -1, 0, 1, 0, 0, 0}},
    {{1, 1, 1, 0, 0, 0}, {0, -1, 0, 1, 1, 0}, {1, 0, 0, 0, -1, 0, 0, 0, 0}},
    {{1, 0, 1, 0, 0, 0}, {1, 1, 0, -1, -1, 0}, {1, 0, 0, 0, 0, 0, 0, 0, 0}},
    {{0, 0, 0, 1, 0, 0}, {0, 0, 0, 1, 0, 0}, {0, 1, 1, 0, -1, 0, 0, 0, 0}},
    {{0, 0, 0, 0, 1, 0}, {0, 0, 1, 0, 0, -1}, {0, 0, 1, 0, 0, 0, -1, 0, 1}},
    {{0, 0, 0, 1, -1, -1}, {-1, 0, 1, 0, 0, -1}, {0, 0, 1, 0, 0, 0, 0, -1, 0}},
    {{0, 0, 0, 1, 0, -1}, {1, 0, -1, -1, 0, 1}, {0, 0, 1, 0, 0, 0, 0, 0, 0}},
    {{1, 1, 0, 0, 0, 0}, {0, 1, 0, 0, 0, 0}, {0, 0, 0, 1, -1, 0, -1, 0, 0}},
    {{1, 1, 1, 1, 0, 0}, {0, 0, 0, 1, 1, 0}, {0, 0, 0, 0, 1, 0, 0, 0, 0}},
    {{0, 1, 0, 0, -1, 0}, {0, 1, 0, 0, 0, 1}, {0, 0, 0, 0, 0, -1, 1, 0, 0}},
    {{0, 0, 0, 0, 1, 1}, {0, 0, 0, 0, 0, 1}, {0, 0, 0, 0, 0, -1, 0, 1, 1}},
    {{0, 1, 0, 0, 0, 1}, {0, 0, 0, 0, 1, 1}, {0, 0, 0, 0, 0, 1, 0, 0, 0}},
    {{1, 0, 0, 0, 1, 0}, {0, 1, 1, 0, 0, 0}, {0, 0, 0, 0, 0, 0, 1, 0, 0}},
    {{0, 0, -1, -1, 1, 1}, {1, 0, -1, 0, 0, 0}, {0, 0, 0, 0, 0, 0, 0, 1, 0}},
};

/* A complex product in three real ones. For A and B, the weights of the real and the imaginary part;
 * for C, the complex factor on the real product. */
static const stc_scalar THREE_REAL[3][3] = {
    {{1, 0}, {1, 0}, {1, -1}},
    {{0, 1}, {0, 1}, {-1, -1}},
    {{1, 1}, {1, 1}, {0, 1}},
};

int stc_count_products(stc_table table) {
    int products = table.three_real ? 3 : 1;
    while (table.levels--) products *= table.scheme == STC_222 ? 7 : 15;
    return products;
}

void stc_table_row(stc_table table, int row, int operand, stc_sum *sum) {
    sum->terms = 1;
    sum->term[0].row = sum->term[0].col = 0;
    sum->term[0].weight = table.three_real ? THREE_REAL[row % 3][operand] : (stc_scalar){1, 0};
    if (table.three_real) row /= 3;
    const stc_sides cuts = stc_cuts((stc_table){1, table.scheme});
    const int sides[] = {(int)cuts.m, (int)cuts.k, (int)cuts.n, (int)cuts.m}, width = sides[operand + 1];
    for (int level = 0; level < table.levels; level++, row /= 7) {
        const int8_t *signs = table.scheme == STC_222 ? STRASSEN[row % 7][operand]
                                                      : THIRDS[row][(operand + table.scheme - STC_323) % 3];
        const stc_sum inner = *sum;
        sum->terms = 0;
        for (int block = 0; block < sides[operand] * width; block++) {
            int sign = signs[block], down = block / width, across = block % width;
            for (int t = 0; sign && t < inner.terms; t++, sum->terms++) {
                stc_scalar weight = inner.term[t].weight;
                sum->term[sum->terms].row = inner.term[t].row + ((operand == STC_A ? down : across) << level);
                sum->term[sum->terms].col = inner.term[t].col + ((operand == STC_A ? across : down) << level);
                sum->term[sum->terms].weight = (stc_scalar){sign * weight.re, sign * weight.im};
            }
        }
    }
}

stc_counts stc_count_table(stc_table table) {
    stc_counts counts = {.products = stc_count_products(table)};
    stc_sum sum = {0};
    for (int row = 0; row < counts.products; row++)
        for (int x = STC_A; x <= STC_C; x++) {
            stc_table_row(table, row, x, &sum);
            counts.blocks[x] += sum.terms;
        }
    return counts;
}
