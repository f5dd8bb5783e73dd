/* Products with one row of a matrix of b by b blocks, and with its transpose. */

#include "vectors.h"

enum { LARGEST_BLOCK = 64 };
/* In doubles: a line of the cache, and how far ahead of its use the matrix is fetched from memory. */
enum { CACHE_LINE = 8, LOOK_AHEAD = 1024 };

/* Calls function(b, L, ...). Constant sizes let the compiler keep a block's row in registers. */
#define WITH_CONSTANT_SIZE(function, L, ...)             \
  switch ((L)->size) {                                   \
    case 1: function(1, L, __VA_ARGS__); break;          \
    case 2: function(2, L, __VA_ARGS__); break;          \
    case 3: function(3, L, __VA_ARGS__); break;          \
    case 6: function(6, L, __VA_ARGS__); break;          \
    case 18: function(18, L, __VA_ARGS__); break;        \
    default: function((L)->size, L, __VA_ARGS__); break; \
  }

/* result += block x */
INLINE void gather(int b, const double *restrict block, const double *restrict x, double *restrict result) {
  for (int i = 0; i < b; i++, block += b) {
    double sum = 0;
    int j = 0;
    if (b >= 4) {
      four sums = {0};
      for (; j + 4 <= b; j += 4) sums += *(const four *)(block + j) * *(const four *)(x + j);
      sum = sum_of(sums);
    }
    for (; j < b; j++) sum += block[j] * x[j];
    result[i] += sum;
  }
}

/* result += block^T x */
INLINE void scatter(int b, const double *restrict block, const double *restrict x, double *restrict result) {
  double sums[LARGEST_BLOCK];
  for (int j = 0; j < b; j++) sums[j] = result[j];
  for (int i = 0; i < b; i++)
    for (int j = 0; j < b; j++) sums[j] += block[i * b + j] * x[i];
  for (int j = 0; j < b; j++) result[j] = sums[j];
}

/* `gather_row` for b = 3. Each of a block's nine entries has a sum of its own, so that eight fill two vectors. */
INLINE void gather_threes(const Blocks *L, int64_t row, const double *x, double *result) {
  four first = {0}, second = {0};
  double last = 0;
  for (int64_t k = L->starts[row], end = L->starts[row + 1]; k < end; k++) {
    const double *block = L->blocks + 9 * k, *own = x + 3 * (int64_t)L->columns[k];
    first += *(const four *)block * (four){own[0], own[1], own[2], own[0]};
    second += *(const four *)(block + 4) * (four){own[1], own[2], own[0], own[1]};
    last += block[8] * own[2];
  }
  result[0] += first[0] + first[1] + first[2];
  result[1] += first[3] + second[0] + second[1];
  result[2] += second[2] + second[3] + last;
}

/* result += that row of L x */
INLINE void gather_row(int b, const Blocks *L, int64_t row, const double *x, double *result) {
  if (b == 3) gather_threes(L, row, x, result);
  else
    for (int64_t k = L->starts[row]; k < L->starts[row + 1]; k++)
      gather(b, L->blocks + k * b * b, x + (int64_t)L->columns[k] * b, result);
}

/* y += L^T x, for an x that is `own` in that row and zero elsewhere.
 * The row is in the cache by now, so this is the time to fetch what follows it in the `direction` 1 or -1, if any. */
INLINE void scatter_row(int b, const Blocks *L, int64_t row, const double *own, double *y, int64_t direction) {
  const double *block = L->blocks + L->starts[row] * b * b;
  const int32_t *column = L->columns + L->starts[row], *end = L->columns + L->starts[row + 1];
  double x[LARGEST_BLOCK]; /* a copy that y cannot overlap, and that may stay in the registers */
  for (int i = 0; i < b; i++) x[i] = own[i];
  for (; column < end; column++, block += b * b) {
    if (b > 1 && direction)
      for (int line = 0; line < b * b - 1; line += CACHE_LINE) __builtin_prefetch(block + line + direction * LOOK_AHEAD, 0, 2);
    scatter(b, block, x, y + (int64_t)*column * b);
  }
}
