/* Whatever the compiler makes of 16-byte vectors on the baseline CPU, assuming 16 registers. */
#define ISA_NAME "portable"
#define VECTOR_BYTES 16
#define NR 4
#define FMA_PER_CYCLE 1
#define ISA_USABLE true
