/* Cholesky's factors L of many small symmetric matrices of one size, A = L L^T.
 *
 * MATRIX_LANES matrices are worked on at once, one in each lane of a vector. A triangle is packed by rows, so row i starts at
 * i (i + 1) / 2. The factor holds the inverses of its diagonal entries.
 */

#include <math.h>
#include <stdlib.h>
#include <string.h>

#include "vectors.h"

/* The products of TILE rows with TILE others stay in the registers. */
enum { TILE = 3 };

typedef four lanes;

/* Interleaves `length` numbers of each of MATRIX_LANES arrays, which lie `stride` apart. The last of `count` is repeated. */
INLINE void interleave(const double *arrays, int64_t count, int64_t stride, int64_t length, lanes *result) {
  for (int64_t k = 0; k < length; k++)
    for (int lane = 0; lane < MATRIX_LANES; lane++) result[k][lane] = arrays[least(lane, count - 1) * stride + k];
}

/* TILE rows from the `first` on, of which the last of `count` is repeated. A `stride` of zero means a triangle. */
INLINE void take_rows(lanes *matrix, int64_t first, int64_t count, int64_t stride, lanes *rows[TILE]) {
  for (int r = 0; r < TILE; r++) {
    int64_t row = least(first + r, count - 1);
    rows[r] = matrix + (stride ? row * stride : triangle(row));
  }
}

/* sums[r][c] is the product of the rows a[r] and b[c], over their entries from `start` to `end`. */
INLINE void row_products(lanes *a[TILE], lanes *b[TILE], int64_t start, int64_t end, lanes sums[TILE][TILE]) {
  lanes own[TILE][TILE] = {0};
  for (int64_t k = start; k < end; k++)
    for (int r = 0; r < TILE; r++)
      for (int c = 0; c < TILE; c++) own[r][c] += a[r][k] * b[c][k];
  memcpy(sums, own, sizeof own);
}

/* Forward substitution for `height` of the `rows`, in the TILE columns from `first` on.
 * The earlier columns are done, and those before `start` are zero. */
INLINE void substitute(lanes *factor, int64_t n, int64_t start, int64_t first, lanes *rows[TILE], int64_t height) {
  lanes *pivots[TILE], sums[TILE][TILE];
  take_rows(factor, first, n, 0, pivots);
  row_products(rows, pivots, start, first, sums);
  for (int c = 0; c < least(TILE, n - first); c++)
    for (int r = 0; r < height; r++) {
      lanes entry = rows[r][first + c] - sums[r][c];
      for (int k = 0; k < c; k++) entry -= rows[r][first + k] * pivots[c][first + k];
      rows[r][first + c] = entry * pivots[c][first + c];
    }
}

/* The same on the diagonal, where the rows are their own pivots. A row without a positive one is dropped. */
INLINE void finish_rows(int64_t first, lanes *rows[TILE], int64_t height) {
  lanes sums[TILE][TILE];
  row_products(rows, rows, 0, first, sums);
  for (int r = 0; r < height; r++)
    for (int c = 0; c <= r; c++) {
      lanes entry = rows[r][first + c] - sums[r][c];
      for (int k = 0; k < c; k++) entry -= rows[r][first + k] * rows[c][first + k];
      if (c < r) entry *= rows[c][first + c];
      else
        for (int lane = 0; lane < MATRIX_LANES; lane++) entry[lane] = entry[lane] > 0 ? 1 / sqrt(entry[lane]) : 0;
      rows[r][first + c] = entry;
    }
}

/* factors[group, entry, lane] of T + u u^T, from the packed triangles[matrix] T and the updates[matrix] u, if any. */
VECTORISED int factorise(int64_t count, int64_t n, const double *triangles, int64_t is_updated, const double *updates,
                         double *factors) {
  lanes *u = aligned_alloc(sizeof(lanes), n * sizeof(lanes));
  if (!u) return NO_MEMORY;
  for (int64_t done = 0; done < count; done += MATRIX_LANES) {
    lanes *factor = (lanes *)(factors + done * triangle(n)), *rows[TILE];
    interleave(triangles + done * triangle(n), count - done, triangle(n), triangle(n), factor);
    if (is_updated) {
      interleave(updates + done * n, count - done, n, n, u);
      for (int64_t i = 0; i < n; i++)
        for (int64_t j = 0; j <= i; j++) factor[triangle(i) + j] += u[i] * u[j];
    }
    for (int64_t i = 0; i < n; i += TILE) {
      take_rows(factor, i, n, 0, rows);
      for (int64_t j = 0; j < i; j += TILE) substitute(factor, n, 0, j, rows, least(TILE, n - i));
      finish_rows(i, rows, least(TILE, n - i));
    }
  }
  free(u);
  return 0;
}

/* How many zeros all of these rows start with, which cost no work. */
INLINE int64_t leading_zeros(lanes *rows[TILE], int64_t n) {
  for (int64_t k = 0; k < n; k++)
    for (int r = 0; r < TILE; r++)
      for (int lane = 0; lane < MATRIX_LANES; lane++)
        if (rows[r][k][lane] != 0) return k;
  return n;
}

/* complements[matrix] = K A^-1 K^T, for the t by n matrices K = couplings[matrix]. Unless they vary, one serves all. */
VECTORISED int schur_complements(int64_t count, int64_t n, int64_t t, int64_t varies, double *factors,
                                 const double *couplings, double *complements) {
  lanes *halves = aligned_alloc(sizeof(lanes), t * n * sizeof(lanes));
  lanes *rows[TILE], *columns[TILE], sums[TILE][TILE];
  if (!halves) return NO_MEMORY;
  for (int64_t done = 0; done < count; done += MATRIX_LANES) {
    lanes *factor = (lanes *)(factors + done * triangle(n));
    interleave(couplings + varies * done * t * n, count - done, varies * t * n, t * n, halves);
    for (int64_t i = 0; i < t; i += TILE) {
      /* These rows of K become those of K L^-T, and are multiplied with all before them. */
      take_rows(halves, i, t, n, rows);
      int64_t start = leading_zeros(rows, n);
      for (int64_t j = start; j < n; j += TILE) substitute(factor, n, start, j, rows, least(TILE, t - i));
      for (int64_t j = 0; j <= i; j += TILE) {
        take_rows(halves, j, t, n, columns);
        row_products(rows, columns, start, n, sums);
        for (int lane = 0; lane < least(MATRIX_LANES, count - done); lane++) {
          double *complement = complements + (done + lane) * t * t;
          for (int r = 0; r < least(TILE, t - i); r++)
            for (int c = 0; c < least(TILE, t - j); c++)
              complement[(i + r) * t + j + c] = complement[(j + c) * t + i + r] = sums[r][c][lane];
        }
      }
    }
  }
  free(halves);
  return 0;
}

/* Overwrites each matrix's vector x with A^-1 x. */
VECTORISED int solve_factorised(int64_t count, int64_t n, const double *factors, double *x) {
  lanes *own = aligned_alloc(sizeof(lanes), n * sizeof(lanes));
  if (!own) return NO_MEMORY;
  for (int64_t done = 0; done < count; done += MATRIX_LANES) {
    const lanes *factor = (const lanes *)(factors + done * triangle(n));
    interleave(x + done * n, count - done, n, n, own);
    for (int64_t i = 0; i < n; i++) {
      const lanes *row = factor + triangle(i);
      lanes entry = own[i];
      for (int64_t k = 0; k < i; k++) entry -= row[k] * own[k];
      own[i] = entry * row[i];
    }
    for (int64_t i = n - 1; i >= 0; i--) {
      const lanes *row = factor + triangle(i);
      lanes entry = own[i] *= row[i];
      for (int64_t k = 0; k < i; k++) own[k] -= row[k] * entry;
    }
    for (int lane = 0; lane < least(MATRIX_LANES, count - done); lane++)
      for (int64_t i = 0; i < n; i++) x[(done + lane) * n + i] = own[i][lane];
  }
  free(own);
  return 0;
}
