/* Schwarz's multiplicative method for a symmetric matrix of blocks. A patch is a rising list of its rows.
 *
 * Left of the diagonal D, the matrix is the sum of this rank's L, which has the inner rows alone, and of the `others`.
 */

#include <stdlib.h>
#include <string.h>

#include "block_rows.h"

/* A triangular solve takes ROWS rows at a time, and reads up to WIDTH entries beyond their ends. */
enum { ROWS = 4, WIDTH = PATCH_OVERREAD };

/* The matrix has a unit diagonal, so each row of a factor has the length 1, but for the shift. Its entries are stored
 * as whole multiples of 1 / ONE, which leaves room up to 2. */
enum { ONE = 1 << 14 };

typedef int32_t four_integers __attribute__((vector_size(4 * sizeof(int32_t))));

/* GCC makes two instructions of this, but many of a conversion from a vector of short integers. */
INLINE four widened(const int16_t *entries) {
  four_integers whole;
  for (int k = 0; k < WIDTH; k++) whole[k] = entries[k];
  return (four){whole[0], whole[1], whole[2], whole[3]};
}

INLINE const double *diagonal_block(int b, const Diagonal *D, int64_t row) {
  return row < D->inner_count ? D->inner + row * b * b : D->outer + (row - D->inner_count) * b * b;
}

/* Adds a block at the place (p, q) of a packed lower triangle of blocks. */
INLINE void add_block(int b, const double *block, int64_t p, int64_t q, double *matrix) {
  for (int i = 0; i < b; i++) {
    double *row = matrix + triangle(p * b + i) + q * b;
    for (int j = 0; j < (p == q ? i + 1 : b); j++) row[j] += block[i * b + j];
  }
}

INLINE void add_row(int b, const Blocks *L, int64_t row, const int32_t *place, double *matrix) {
  for (int64_t k = L->starts[row]; k < L->starts[row + 1]; k++)
    if (place[L->columns[k]] >= 0) add_block(b, L->blocks + k * b * b, place[row], place[L->columns[k]], matrix);
}

INLINE void copy_patch(int b, const Blocks *L, const Blocks *others, const Diagonal *D, int64_t width,
                       const int32_t *rows, int32_t *place, double *matrix) {
  memset(matrix, 0, triangle(width * b) * sizeof *matrix);
  for (int64_t p = 0; p < width; p++) {
    place[rows[p]] = p;
    add_block(b, diagonal_block(b, D, rows[p]), p, p, matrix);
    if (rows[p] < D->inner_count) add_row(b, L, rows[p], place, matrix);
    add_row(b, others, rows[p], place, matrix);
  }
  for (int64_t p = 0; p < width; p++) place[rows[p]] = -1;
}

/* The packed lower triangles[patch] of the matrix on rows[patch, width]. place[row] is -1, before and after. */
VECTORISED int patch_matrices(const Blocks *L, const Blocks *others, const Diagonal *D, int64_t patches, int64_t width,
                              const int32_t *rows, int32_t *place, double *triangles) {
  for (int64_t patch = 0; patch < patches; patch++, rows += width, triangles += triangle(width * L->size))
    WITH_CONSTANT_SIZE(copy_patch, L, others, D, width, rows, place, triangles);
  return 0;
}

/* In units of 1 / ONE. A cast rounds towards zero, so the entry is made positive first. */
INLINE int16_t nearest(double entry) { return (int32_t)(ONE * (entry + 2) + 0.5) - 2 * ONE; }

/* rounded[matrix] from the factors[group] of cholesky.c, with the diagonal no longer inverted. */
VECTORISED int round_factors(int64_t count, int64_t n, const double *factors, int16_t *rounded) {
  for (int64_t matrix = 0; matrix < count; matrix++, rounded += triangle(n)) {
    int64_t lane = matrix % MATRIX_LANES;
    const double *factor = factors + (matrix - lane) * triangle(n) + lane;
    for (int64_t k = 0; k < triangle(n); k++) rounded[k] = nearest(factor[k * MATRIX_LANES]);
    for (int64_t i = 0; i < n; i++) {
      int64_t diagonal = triangle(i) + i;
      double inverse = factor[diagonal * MATRIX_LANES];
      rounded[diagonal] = inverse > 0 ? nearest(1 / inverse) : ONE;
    }
  }
  return 0;
}

/* The entries of y = F^-1 r from `first` on, so many. Those after them are still zero, which masks the rows' ends. */
INLINE void forwards(int count, int64_t first, const int16_t *factor, const double *r, double *y) {
  four sums[ROWS] = {0};
  for (int64_t k = 0; k < first; k += WIDTH)
    for (int i = 0; i < count; i++) sums[i] += widened(factor + triangle(first + i) + k) * *(four *)(y + k);
  double own[ROWS];
  for (int i = 0; i < count; i++) {
    const int16_t *row = factor + triangle(first + i) + first;
    double entry = r[first + i] - sum_of(sums[i]);
    for (int j = 0; j < i; j++) entry -= row[j] * own[j];
    y[first + i] = own[i] = entry * (1.0 / row[i]);
  }
}

/* The same for x = F^-T y. It spoils y from `first` on, which is no longer needed. */
INLINE void backwards(int count, int64_t first, const int16_t *factor, const int16_t *next, double *y, double *x) {
  double own[ROWS];
  for (int i = count - 1; i >= 0; i--) {
    double entry = y[first + i];
    for (int j = i + 1; j < count; j++) entry -= factor[triangle(first + j) + first + i] * own[j];
    x[first + i] = own[i] = entry * (1.0 / factor[triangle(first + i) + first + i]);
  }
  for (int64_t k = 0; k < first; k += WIDTH) {
    four entries = *(four *)(y + k);
    for (int i = 0; i < count; i++) entries -= widened(factor + triangle(first + i) + k) * own[i];
    *(four *)(y + k) = entries;
    __builtin_prefetch(next + triangle(first) + ROWS * k, 0, 2);
  }
}

/* Overwrites x with (F F^T)^-1 x, for a packed factor F. Meanwhile the `next` one is fetched. */
INLINE void solve_patch(int64_t n, const int16_t *factor, const int16_t *next, double *x, double *y) {
  int64_t whole = n - n % ROWS;
  memset(y, 0, (n + WIDTH) * sizeof *y);
  for (int64_t i = 0; i < whole; i += ROWS) forwards(ROWS, i, factor, x, y);
  for (int64_t i = whole; i < n; i++) forwards(1, i, factor, x, y);
  for (int64_t i = n - 1; i >= whole; i--) backwards(1, i, factor, next, y, x);
  for (int64_t i = whole - ROWS; i >= 0; i -= ROWS) backwards(ROWS, i, factor, next, y, x);
}

/* `left` is r less the products with the diagonal and all right of it, so a row's residual lacks only its own blocks. */
INLINE void relax(int b, const Blocks *L, const Blocks *others, const Diagonal *D, int64_t width, const int32_t *rows,
                  const int16_t *factor, const int16_t *next, double *change, double *left, double *x) {
  for (int64_t p = 0; p < width; p++) {
    double sum[LARGEST_BLOCK];
    for (int i = 0; i < b; i++) sum[i] = 0;
    if (rows[p] < D->inner_count) gather_row(b, L, rows[p], x, sum);
    gather_row(b, others, rows[p], x, sum);
    for (int i = 0; i < b; i++) change[p * b + i] = sum[i] - left[(int64_t)rows[p] * b + i];
  }
  solve_patch(width * b, factor, next, change, change + width * b);
  for (int64_t p = 0; p < width; p++) {
    int64_t row = rows[p];
    double own[LARGEST_BLOCK];
    for (int i = 0; i < b; i++) own[i] = (double)ONE * ONE * change[p * b + i], x[row * b + i] -= own[i];
    scatter(b, diagonal_block(b, D, row), own, left + row * b);
    if (row < D->inner_count) scatter_row(b, L, row, own, left, 0);
    scatter_row(b, others, row, own, left, 0);
  }
}

/* The order 0, 1, ..., last, ..., 1, 0, which stays at 0 beyond its end. */
INLINE int64_t there_and_back(int64_t turn, int64_t last) { return last - least(labs(last - turn), last); }

/* Solves on each patch in turn, and perhaps back again, for the right side r. x starts at zero, and r is overwritten.
 * A patch has the rows from starts[patch] on, at most `widest`, and its factor lies at offsets[patch]. WIDTH more
 * numbers must follow the last factor. */
VECTORISED int sweep_patches(const Blocks *L, const Blocks *others, const Diagonal *D, int64_t patches,
                             const int64_t *starts, const int32_t *rows, const int64_t *offsets, const int16_t *factors,
                             int64_t widest, int64_t and_back, double *r, double *x) {
  int64_t turns = and_back ? 2 * patches - 1 : patches;
  if (L->size > LARGEST_BLOCK) return TOO_LARGE;
  double *change = malloc((2 * widest * L->size + WIDTH) * sizeof *change);
  if (!change) return NO_MEMORY;
  for (int64_t turn = 0; turn < turns; turn++) {
    int64_t patch = there_and_back(turn, patches - 1), following = there_and_back(turn + 1, patches - 1);
    int64_t width = starts[patch + 1] - starts[patch];
    const int16_t *factor = factors + offsets[patch], *next = factors + offsets[following];
    WITH_CONSTANT_SIZE(relax, L, others, D, width, rows + starts[patch], factor, next, change, r, x);
  }
  free(change);
  return 0;
}
