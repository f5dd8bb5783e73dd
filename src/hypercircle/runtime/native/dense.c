/* Small dense matrices, one for each cell or quadrature point. All are stored by rows. */

#include "vectors.h"

/* The product of an n by k and a k by m matrix. */
INLINE void product(int n, int k, int m, const double *a, const double *b, double *result) {
  for (int i = 0; i < n; i++)
    for (int j = 0; j < m; j++) {
      double sum = 0;
      for (int l = 0; l < k; l++) sum += a[i * k + l] * b[l * m + j];
      result[i * m + j] = sum;
    }
}

INLINE void sandwiches(int c, int d, int64_t cells, int64_t points, int64_t varies, const double *left,
                       const double *field, const double *right, double *result) {
  double half[9];
  for (int64_t cell = 0; cell < cells; cell++)
    for (int64_t at = cell * points; at < (cell + 1) * points; at++) {
      product(c, c, d, left + cell * c * c, field + at * c * d, half);
      product(c, d, d, half, right + (varies ? at : cell) * d * d, result + at * c * d);
    }
}

/* left[cell] field[cell, point] right[cell, point], for a field of c by d matrices. Unless it varies, right has no point. */
VECTORISED int sandwich(int64_t c, int64_t d, int64_t cells, int64_t points, int64_t varies, const double *left,
                        const double *field, const double *right, double *result) {
  if (c == 1 && d == 2) sandwiches(1, 2, cells, points, varies, left, field, right, result);
  else if (c == 1) sandwiches(1, 3, cells, points, varies, left, field, right, result);
  else if (d == 2) sandwiches(2, 2, cells, points, varies, left, field, right, result);
  else sandwiches(3, 3, cells, points, varies, left, field, right, result);
  return 0;
}

/* The inverses and determinants of d by d matrices. */
VECTORISED int invert_jacobians(int64_t d, int64_t count, const double *a, double *inverse, double *determinant) {
  for (int64_t k = 0; k < count; k++, a += d * d, inverse += d * d) {
    double adjugate[9] = {a[3], -a[1], -a[2], a[0]};
    if (d == 3)
      for (int i = 0; i < 3; i++)
        for (int j = 0; j < 3; j++) {
          int p = (i + 1) % 3 * 3, q = (i + 2) % 3 * 3, r = (j + 1) % 3, s = (j + 2) % 3;
          adjugate[j * 3 + i] = a[p + r] * a[q + s] - a[p + s] * a[q + r];
        }
    determinant[k] = a[0] * adjugate[0] + a[1] * adjugate[d] + (d == 3 ? a[2] * adjugate[6] : 0);
    double factor = 1 / determinant[k];
    for (int i = 0; i < d * d; i++) inverse[i] = adjugate[i] * factor;
  }
  return 0;
}

INLINE void piola_rows(int d, int64_t cells, int64_t rows, int64_t points, const double *jacobians,
                       const double *inverses, const double *hessians, const double *measures, double *fields) {
  for (int64_t cell = 0; cell < cells; cell++)
    for (int64_t point = 0; point < points; point++) {
      int64_t at = cell * points + point;
      const double *inverse = inverses + at * d * d;
      double christoffel[27], scaled[9], trace[3] = {0}, slope[9], half[9], value[3];
      product(d, d, d * d, inverse, hessians + at * d * d * d, christoffel);
      for (int i = 0; i < d; i++)
        for (int k = 0; k < d; k++) {
          trace[k] += christoffel[(i * d + i) * d + k];
          scaled[i * d + k] = jacobians[(at * d + i) * d + k] / measures[at];
        }
      for (int64_t row = 0; row < rows; row++) {
        double *field = fields + ((cell * rows + row) * points + point) * (d + d * d);
        for (int i = 0; i < d; i++) {
          value[i] = field[i];
          for (int k = 0; k < d; k++) {
            slope[i * d + k] = field[d + i * d + k] - field[i] * trace[k];
            for (int j = 0; j < d; j++) slope[i * d + k] += christoffel[(i * d + j) * d + k] * field[j];
          }
        }
        product(d, d, 1, scaled, value, field);
        product(d, d, d, scaled, slope, half);
        product(d, d, d, half, inverse, field + d);
      }
    }
}

/* Overwrites fields[cell, row, point], a reference vector w and then its gradient, with those of DF w / measure. */
VECTORISED int piola(int64_t d, int64_t cells, int64_t rows, int64_t points, const double *jacobians,
                     const double *inverses, const double *hessians, const double *measures, double *fields) {
  if (d == 2) piola_rows(2, cells, rows, points, jacobians, inverses, hessians, measures, fields);
  else piola_rows(3, cells, rows, points, jacobians, inverses, hessians, measures, fields);
  return 0;
}
