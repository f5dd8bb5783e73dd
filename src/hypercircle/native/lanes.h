/* Small matrices are worked on four at a time, one in each lane of a vector, since their own rows are too short.
 *
 * They are upper triangles, packed by rows. Single precision is enough to store them:
 * they only steer a descent, whose result is repaired and measured in double precision.
 */

#include <stdint.h>

#if defined(__x86_64__) && defined(__linux__) && !defined(__clang__) && __GNUC__ >= 12
#define VECTORISED __attribute__((target_clones("arch=x86-64-v3", "default")))
#else
#define VECTORISED
#endif

enum { LANES = 4, MOST_CELL_DOFS = 48, MOST_PENALTIES = 6 };

typedef float floats __attribute__((vector_size(LANES * sizeof(float)), aligned(sizeof(float))));
typedef double doubles __attribute__((vector_size(LANES * sizeof(double)), aligned(sizeof(double))));

#define WIDEN(v) ((doubles){(v)[0], (v)[1], (v)[2], (v)[3]})

/* Entry (i, j) of a packed triangle is at row_start(n, i) + j. */
static inline int64_t row_start(int64_t n, int64_t i) { return i * (2 * n - i - 1) / 2; }

/* A cell's record is its triangle, then its penalty rows. Its matrix is the triangle plus the rows' outer products. */
static inline int64_t record_length(int64_t n, int64_t penalties) { return n * (n + 1) / 2 + penalties * n; }
