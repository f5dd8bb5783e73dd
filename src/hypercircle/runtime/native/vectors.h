/* What all loops that use vector instructions share. */

#include <stdint.h>

#include "kernels.h"

#if defined(__x86_64__) && defined(__linux__) && !defined(__clang__) && __GNUC__ >= 12
#define VECTORISED __attribute__((target_clones("arch=x86-64-v3", "default")))
#else
#define VECTORISED
#endif
#define INLINE static inline __attribute__((always_inline))

typedef double four __attribute__((vector_size(4 * sizeof(double)), aligned(sizeof(double))));

INLINE int64_t triangle(int64_t n) { return n * (n + 1) / 2; }
INLINE int64_t least(int64_t a, int64_t b) { return a < b ? a : b; }
INLINE double sum_of(four terms) { return (terms[0] + terms[2]) + (terms[1] + terms[3]); }
