/* Cholesky factors of the cells' matrices summed over patches.
 *
 * They are upper triangles, packed by rows. Those rows are short, so a batch has one patch in each lane of a vector.
 */

#include <math.h>
#include <stdlib.h>
#include <string.h>

#include "cells.h"

enum { LANES = 4, RUN = 6, MOST_NEAR_VALUES = 21, MOST_NEAR_UNKNOWNS = 16 };

typedef float floats __attribute__((vector_size(LANES * sizeof(float)), aligned(sizeof(float))));
typedef double doubles __attribute__((vector_size(LANES * sizeof(double)), aligned(sizeof(double))));

#define WIDEN(v) ((doubles){(v)[0], (v)[1], (v)[2], (v)[3]})

/* Entry (i, j) of a packed triangle is at row_start(n, i) + j. */
INLINE int64_t row_start(int64_t n, int64_t i) { return i * (2 * n - i - 1) / 2; }

/* Whether the sizes fit the arrays on the stack. Rows of half the length serve fewer than three components. */
INLINE int stars_fit(const Cells *c, const Stars *s) {
  return cells_fit(c) && s->nodes * c->components <= MOST_NEAR_VALUES &&
         s->unknowns <= MOST_NEAR_UNKNOWNS / (c->components == 3 ? 1 : 2);
}

/* Lists each patch's members and its free unknowns. A patch with more than `most` gets none. */
int list_patches(const Cells *c, const Stars *s, const Lists *l, int64_t patches, int64_t cells, int64_t most,
                 const uint8_t *is_free, int32_t *seen) {
  for (int64_t member = cells * s->count - 1; member >= 0; member--) {
    int32_t p = s->patch_of[member];
    if (p < patches) l->next[member] = l->first[p], l->first[p] = member;
  }
  for (int64_t p = 0; p < patches; p++) {
    int64_t end = l->starts[p];
    for (int32_t member = l->first[p]; member >= 0; member = l->next[member])
      for (int64_t a = 0; a < s->unknowns; a++) {
        int32_t dof = c->dofs[member / s->count * c->unknowns + s->near[member % s->count * s->unknowns + a]];
        if (is_free[dof] && seen[dof] != p) seen[dof] = p, l->unknowns[end++] = dof;
      }
    l->starts[p + 1] = end - l->starts[p] > most ? l->starts[p] : end;
  }
  return 0;
}

/* Overwrites a packed triangle with its factor, whose diagonal is inverted. A row without a positive pivot becomes
 * zero, which is also what pads a batch's smaller patches. */
INLINE void cholesky(int64_t size, doubles *matrix) {
  for (int64_t i = 0; i < size; i++) {
    doubles *row = matrix + row_start(size, i), inverse;
    int64_t k = 0;
    for (; k + 4 <= i; k += 4) {
      const doubles *a = matrix + row_start(size, k), *b = matrix + row_start(size, k + 1);
      const doubles *c = matrix + row_start(size, k + 2), *d = matrix + row_start(size, k + 3);
      doubles p = a[i], q = b[i], r = c[i], s = d[i];
      for (int64_t j = i; j < size; j++) row[j] = row[j] - p * a[j] - q * b[j] - r * c[j] - s * d[j];
    }
    for (; k < i; k++) {
      const doubles *a = matrix + row_start(size, k), p = a[i];
      for (int64_t j = i; j < size; j++) row[j] -= p * a[j];
    }
    for (int lane = 0; lane < LANES; lane++) inverse[lane] = row[i][lane] > 0 ? 1 / sqrt(row[i][lane]) : 0;
    for (int64_t j = i + 1; j < size; j++) row[j] *= inverse;
    row[i] = inverse;
  }
}

/* Over the near values in the reference cell, the upper triangle of the cell's matrix, with half its diagonal. */
INLINE void reference_matrix(const Cells *c, const Stars *s, int entries, int64_t cell, int64_t star,
                             doubles *triangle) {
  const float *stored = record_of(c, cell) + weights_start(c) * CELL_LANES;
  double weights[MOST_ENTRIES * MOST_ENTRIES], metric[MOST_ENTRIES * MOST_ENTRIES];
  for (int k = 0; k < entries * entries; k++) weights[k] = stored[k * CELL_LANES];
  int pairs = 0;
  for (int e = 0; e < entries; e++)
    for (int f = e; f < entries; f++, pairs++) {
      metric[pairs] = 0;
      for (int k = 0; k < entries; k++) metric[pairs] += weights[e * entries + k] * weights[f * entries + k];
    }
  int64_t values = s->nodes * c->components, runs = (values * (values + 1) / 2 + RUN * LANES - 1) / (RUN * LANES);
  const doubles *products = (const doubles *)s->products + (c->kind_of[cell] * s->count + star) * runs * pairs * RUN;
  for (int64_t i = 0; i < runs; i++) {
    doubles sums[RUN] = {0};
    for (int k = 0; k < pairs; k++, products += RUN)
      for (int j = 0; j < RUN; j++) sums[j] += metric[k] * products[j];
    for (int j = 0; j < RUN; j++) *triangle++ = sums[j];
  }
}

/* Over the near unknowns, a matrix that is the cell's once its transpose is added. */
INLINE void half_matrix(const Cells *c, const Stars *s, int m, int entries, int64_t cell, int64_t star,
                        doubles half[][MOST_NEAR_UNKNOWNS / LANES]) {
  enum { ROW = MOST_NEAR_UNKNOWNS / LANES };
  const int row = m == 3 ? ROW : ROW / 2;
  const float *record = record_of(c, cell), *pull = record + pull_start(c) * CELL_LANES;
  int64_t values = s->nodes * m;
  doubles basis[MOST_NEAR_VALUES][ROW], triangle[MOST_NEAR_VALUES * (MOST_NEAR_VALUES + 1) / 2 / LANES + RUN];
  memset(basis, 0, values * sizeof *basis);
  for (const int32_t *t = s->near_terms + star * s->terms * 3, *end = t + s->terms * 3; t < end; t += 3)
    ((double *)basis[t[1]])[t[2]] = record[t[0] * CELL_LANES];
  for (int64_t node = 0; node < values; node += m)
    for (int k = 0; k < row; k++) {
      doubles pulled[3] = {0};
      for (int a = 0; a < m; a++)
        for (int b = 0; b < m; b++) pulled[a] += (double)pull[(a * m + b) * CELL_LANES] * basis[node + b][k];
      for (int a = 0; a < m; a++) basis[node + a][k] = pulled[a];
    }
  reference_matrix(c, s, entries, cell, star, triangle);
  doubles image[MOST_NEAR_VALUES][ROW];
  for (int64_t i = 0; i < values; i++) {
    doubles sum[ROW] = {0};
    for (int64_t j = i; j < values; j++)
      for (int k = 0; k < row; k++) sum[k] += ((double *)triangle)[row_start(values, i) + j] * basis[j][k];
    for (int k = 0; k < row; k++) image[i][k] = sum[k];
  }
  for (int64_t a = 0; a < s->unknowns; a++) {
    doubles sum[ROW] = {0};
    for (int64_t i = 0; i < values; i++)
      for (int k = 0; k < row; k++) sum[k] += ((double *)basis[i])[a] * image[i][k];
    for (int k = 0; k < row; k++) half[a][k] = sum[k];
  }
}

/* Adds a member's matrix to one lane of its patch's, whose unknowns have a place from zero up. */
INLINE void add_member(const Cells *c, const Stars *s, int64_t member, double shift, const int32_t *place, int64_t size,
                       double *lane) {
  int64_t cell = member / s->count, star = member % s->count;
  doubles half[MOST_NEAR_UNKNOWNS][MOST_NEAR_UNKNOWNS / LANES];
  if (c->entries == 2) half_matrix(c, s, 1, 2, cell, star, half);
  else if (c->entries == 3) half_matrix(c, s, 1, 3, cell, star, half);
  else if (c->entries == 4) half_matrix(c, s, 2, 4, cell, star, half);
  else half_matrix(c, s, 3, 9, cell, star, half);

  const float *row = record_of(c, cell) + penalty_start(c) * CELL_LANES;
  int64_t count = 0, local[MOST_NEAR_UNKNOWNS], at[MOST_NEAR_UNKNOWNS], start[MOST_NEAR_UNKNOWNS];
  double penalty[MOST_NEAR_UNKNOWNS];
  for (int64_t a = 0; a < s->unknowns; a++) {
    int64_t unknown = s->near[star * s->unknowns + a];
    local[count] = a, at[count] = place[c->dofs[cell * c->unknowns + unknown]];
    start[count] = row_start(size, at[count]);
    penalty[count] = c->has_penalty ? row[unknown * CELL_LANES] : 0;
    count += at[count] >= 0;
  }
  for (int64_t a = 0; a < count; a++) {
    const double *own = (double *)half[local[a]];
    lane[(start[a] + at[a]) * LANES] += 2 * shift * own[local[a]];
    for (int64_t b = a; b < count; b++) {
      int64_t one = start[a] + at[b], other = start[b] + at[a];
      lane[(at[a] < at[b] ? one : other) * LANES] +=
          own[local[b]] + ((double *)half[local[b]])[local[a]] + penalty[a] * penalty[b];
    }
  }
}

/* patches[batch, lane] is a patch or -1. Fills the factors, and unknowns[batch][row, lane], which starts at zero. */
VECTORISED int factor_patches(const Cells *c, const Stars *s, const Lists *l, int64_t batches, int64_t most,
                              double shift, const int64_t *patches, const int64_t *sizes, int32_t *place,
                              int32_t *unknowns, float *entries) {
  if (!stars_fit(c, s)) return TOO_LARGE;
  floats *factors = (floats *)entries;
  doubles *matrix = aligned_alloc(sizeof *matrix, most * (most + 1) / 2 * sizeof *matrix);
  if (!matrix) return NO_MEMORY;
  for (int64_t batch = 0; batch < batches; unknowns += sizes[batch++] * LANES) {
    int64_t size = sizes[batch], length = size * (size + 1) / 2;
    memset(matrix, 0, length * sizeof *matrix);
    for (int lane = 0; lane < LANES; lane++) {
      int64_t p = patches[batch * LANES + lane];
      if (p < 0) continue;
      const int32_t *own = l->unknowns + l->starts[p];
      int64_t count = l->starts[p + 1] - l->starts[p];
      for (int64_t i = 0; i < count; i++) place[own[i]] = i, unknowns[i * LANES + lane] = own[i];
      for (int32_t member = l->first[p]; member >= 0; member = l->next[member])
        add_member(c, s, member, shift, place, size, (double *)matrix + lane);
      for (int64_t i = 0; i < count; i++) place[own[i]] = -1;
    }
    cholesky(size, matrix);
    for (int64_t k = 0; k < length; k++) *factors++ = __builtin_convertvector(matrix[k], floats);
  }
  free(matrix);
  return 0;
}

/* Adds each patch's solution for the residual r to z. */
VECTORISED int solve_patches(int64_t batches, int64_t most, const int64_t *sizes, const int32_t *unknowns,
                             const float *entries, const double *r, double *z) {
  const floats *factors = (const floats *)entries;
  doubles *work = aligned_alloc(sizeof *work, most * sizeof *work);
  if (!work) return NO_MEMORY;
  for (int64_t batch = 0; batch < batches; batch++) {
    int64_t size = sizes[batch], length = size * (size + 1) / 2;
    for (int64_t i = 0; i < size; i++) {
      const int32_t *at = unknowns + i * LANES;
      work[i] = (doubles){r[at[0]], r[at[1]], r[at[2]], r[at[3]]};
    }
    for (int64_t i = 0; i < size; i++) {
      const floats *row = factors + row_start(size, i);
      doubles value = work[i] *= WIDEN(row[i]);
      for (int64_t j = i + 1; j < size; j++) work[j] -= WIDEN(row[j]) * value;
    }
    for (int64_t i = size - 1; i >= 0; i--) {
      const floats *row = factors + row_start(size, i);
      doubles sum = work[i], other = {0};
      int64_t j = size - 1;
      for (; j > i + 1; j -= 2) {
        /* Memory is idle while this pass rereads the factor, so it fetches the next one. */
        __builtin_prefetch(factors + 2 * length - (row + j - factors));
        sum -= WIDEN(row[j]) * work[j], other -= WIDEN(row[j - 1]) * work[j - 1];
      }
      if (j > i) sum -= WIDEN(row[j]) * work[j];
      work[i] = (sum + other) * WIDEN(row[i]);
    }
    for (int64_t k = 0; k < size * LANES; k++) z[unknowns[k]] += work[k / LANES][k % LANES];
    factors += length, unknowns += size * LANES;
  }
  free(work);
  return 0;
}
