/* Cholesky factors of the cells' matrices summed over patches. A batch is one patch in each lane. */

#include <math.h>
#include <stdlib.h>
#include <string.h>

#include "lanes.h"

/* Member c * hubs + k says that cell c touches the patch hub_of[member], with its unknowns listed in near[k].
 * Links each patch's members into a list, and lists its free unknowns. A patch with more than `most` gets none. */
int list_patches(int64_t patches, int64_t members, int64_t hubs, int64_t n, int64_t reach, int64_t most,
                 const int32_t *hub_of, const int32_t *near, const int32_t *dofs, const uint8_t *is_free,
                 int32_t *seen, int32_t *first, int32_t *next, int64_t *starts, int32_t *unknowns) {
  for (int64_t member = members - 1; member >= 0; member--)
    if (hub_of[member] < patches) next[member] = first[hub_of[member]], first[hub_of[member]] = member;
  for (int64_t p = 0; p < patches; p++) {
    int64_t end = starts[p];
    for (int32_t member = first[p]; member >= 0; member = next[member])
      for (int64_t a = 0; a < reach; a++) {
        int32_t dof = dofs[member / hubs * n + near[member % hubs * reach + a]];
        if (is_free[dof] && seen[dof] != p) seen[dof] = p, unknowns[end++] = dof;
      }
    starts[p + 1] = end - starts[p] > most ? starts[p] : end;
  }
  return 0;
}

/* Overwrites a packed triangle with its factor, whose diagonal is inverted. A row without a positive pivot becomes zero,
 * which is also what pads a batch's smaller patches. */
static inline __attribute__((always_inline)) void cholesky(int64_t size, doubles *matrix) {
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

/* Adds the part of a cell's matrix that lies in a patch, whose unknowns have a place from zero up, to one lane. */
static inline __attribute__((always_inline)) void add_cell(int64_t n, int64_t reach, int64_t penalties, double shift,
                                                           const int32_t *near, const int32_t *dofs,
                                                           const float *record, const int32_t *place, int64_t size,
                                                           double *lane) {
  int64_t count = 0, local[MOST_CELL_DOFS], at[MOST_CELL_DOFS], start[MOST_CELL_DOFS];
  double rows[MOST_CELL_DOFS][MOST_PENALTIES];
  for (int64_t a = 0; a < reach; a++) {
    local[count] = near[a], at[count] = place[dofs[near[a]]], start[count] = row_start(size, at[count]);
    for (int64_t q = 0; q < penalties; q++) rows[count][q] = record[(record_length(n, q) + near[a]) * LANES];
    count += at[count] >= 0;
  }
  for (int64_t a = 0; a < count; a++) {
    const float *row = record + row_start(n, local[a]) * LANES;
    lane[(start[a] + at[a]) * LANES] += shift * row[local[a] * LANES];
    for (int64_t b = a; b < count; b++) {
      double entry = row[local[b] * LANES];
      for (int64_t q = 0; q < penalties; q++) entry += rows[a][q] * rows[b][q];
      int64_t one = start[a] + at[b], other = start[b] + at[a];
      lane[(at[a] < at[b] ? one : other) * LANES] += entry;
    }
  }
}

/* patches[batch, lane] is a patch or -1. Fills the factors, and batch_unknowns[batch][row, lane], which starts at zero. */
VECTORISED int factor_patches(int64_t batches, int64_t hubs, int64_t n, int64_t reach, int64_t most, int64_t penalties,
                              double shift, const int32_t *near, const int32_t *dofs, const float *records,
                              const int32_t *first, const int32_t *next, const int64_t *starts, const int32_t *unknowns,
                              const int64_t *patches, const int64_t *sizes, int32_t *place, int32_t *batch_unknowns,
                              floats *factors) {
  doubles *matrix = aligned_alloc(sizeof *matrix, most * (most + 1) / 2 * sizeof *matrix);
  if (!matrix) return 1;
  for (int64_t batch = 0; batch < batches; batch_unknowns += sizes[batch++] * LANES) {
    int64_t size = sizes[batch], length = size * (size + 1) / 2;
    memset(matrix, 0, length * sizeof *matrix);
    for (int lane = 0; lane < LANES; lane++) {
      int64_t p = patches[batch * LANES + lane];
      if (p < 0) continue;
      for (int64_t i = starts[p]; i < starts[p + 1]; i++)
        place[unknowns[i]] = i - starts[p], batch_unknowns[(i - starts[p]) * LANES + lane] = unknowns[i];
      for (int32_t member = first[p]; member >= 0; member = next[member]) {
        int64_t cell = member / hubs;
        const float *record = records + cell / LANES * LANES * record_length(n, penalties) + cell % LANES;
#define ADD_CELL(count) \
  add_cell(n, reach, count, shift, near + member % hubs * reach, dofs + cell * n, record, place, size, (double *)matrix + lane)
        /* A constant count lets the compiler unroll. */
        if (penalties == 0) ADD_CELL(0);
        else if (penalties == 1) ADD_CELL(1);
        else if (penalties == 3) ADD_CELL(3);
        else if (penalties == 6) ADD_CELL(6);
        else ADD_CELL(penalties);
      }
      for (int64_t i = starts[p]; i < starts[p + 1]; i++) place[unknowns[i]] = -1;
    }
    cholesky(size, matrix);
    for (int64_t k = 0; k < length; k++) *factors++ = __builtin_convertvector(matrix[k], floats);
  }
  free(matrix);
  return 0;
}

/* Adds each patch's solution for the residual r to z. */
VECTORISED int solve_patches(int64_t batches, int64_t most, const int64_t *sizes, const int32_t *unknowns,
                             const floats *factors, const double *r, double *z) {
  doubles *work = aligned_alloc(sizeof *work, most * sizeof *work);
  if (!work) return 1;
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
