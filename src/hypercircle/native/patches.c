/* Cell matrices, and Cholesky factors of their sums over patches of cells.
 *
 * A cell's matrix is its block plus the outer products of its rows, which hold the constraints as penalties.
 * Blocks and factors are upper triangles, packed by rows. Single precision is enough to store them:
 * they only steer a descent, whose result is repaired and measured in double precision.
 */

#include <math.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

#if defined(__x86_64__) && defined(__linux__) && !defined(__clang__) && __GNUC__ >= 12
#define VECTORISED __attribute__((target_clones("arch=x86-64-v3", "default")))
#else
#define VECTORISED
#endif

enum { MOST_CELL_DOFS = 64 };

static inline int64_t row_start(int64_t n, int64_t i) { return i * (2 * n - i - 1) / 2; }

/* Unknown j is the vector axes[j] at node node_of[j]. Changes each full matrix over (node, component) to those. */
static inline void pack(int64_t n, int64_t m, int64_t width, const int32_t *node_of, const double *axes,
                        const double *full, float *block) {
  for (int64_t i = 0; i < n; i++) {
    double row[MOST_CELL_DOFS];
    const double *source = full + node_of[i] * m * width;
    for (int64_t k = node_of[i] * m; k < width; k++) {
      row[k] = 0;
      for (int64_t a = 0; a < m; a++) row[k] += axes[i * m + a] * source[a * width + k];
    }
    for (int64_t j = i; j < n; j++) {
      double sum = 0;
      for (int64_t a = 0; a < m; a++) sum += row[node_of[j] * m + a] * axes[j * m + a];
      *block++ = sum;
    }
  }
}

VECTORISED int pack_blocks(int64_t cells, int64_t n, int64_t m, int64_t width, const int32_t *node_of,
                           const double *axes, const double *full, float *blocks) {
  for (int64_t c = 0; c < cells; c++, axes += n * m, full += width * width, blocks += n * (n + 1) / 2) {
    if (m == 1) pack(n, 1, width, node_of, axes, full, blocks);
    else if (m == 2) pack(n, 2, width, node_of, axes, full, blocks);
    else pack(n, 3, width, node_of, axes, full, blocks);
  }
  return 0;
}

/* Adds the cells' matrices times x to y. */
VECTORISED int apply_blocks(int64_t cells, int64_t n, int64_t penalties, const int32_t *dofs, const float *blocks,
                            const float *rows, const double *x, double *y) {
  for (int64_t c = 0; c < cells; c++, dofs += n) {
    double in[MOST_CELL_DOFS], out[MOST_CELL_DOFS];
    for (int64_t i = 0; i < n; i++) in[i] = x[dofs[i]], out[i] = 0;
    for (int64_t i = 0; i < n; i++, blocks += n - i + 1) {
      const float *row = blocks - i;
      double sum = row[i] * in[i], own = in[i];
#pragma omp simd reduction(+ : sum)
      for (int64_t j = i + 1; j < n; j++) sum += row[j] * in[j], out[j] += row[j] * own;
      out[i] += sum;
    }
    for (int64_t q = 0; q < penalties; q++, rows += n) {
      double sum = 0;
#pragma omp simd reduction(+ : sum)
      for (int64_t j = 0; j < n; j++) sum += rows[j] * in[j];
      for (int64_t j = 0; j < n; j++) out[j] += sum * rows[j];
    }
    for (int64_t i = 0; i < n; i++) y[dofs[i]] += out[i];
  }
  return 0;
}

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

/* Overwrites a full upper triangle with its Cholesky factor, whose diagonal is inverted. Returns 0 if it has none. */
static inline int cholesky(int64_t size, double *restrict matrix) {
  for (int64_t i = 0; i < size; i++) {
    double *restrict row = matrix + i * size;
    int64_t k = 0;
    for (; k + 4 <= i; k += 4) {
      const double *a = matrix + k * size, *b = a + size, *c = b + size, *d = c + size;
      double p = a[i], q = b[i], r = c[i], s = d[i];
#pragma omp simd
      for (int64_t j = i; j < size; j++) row[j] -= p * a[j] + q * b[j] + r * c[j] + s * d[j];
    }
    for (; k < i; k++) {
      const double *a = matrix + k * size;
      double p = a[i];
#pragma omp simd
      for (int64_t j = i; j < size; j++) row[j] -= p * a[j];
    }
    if (!(row[i] > 0)) return 0;
    double inverse = 1 / sqrt(row[i]);
    for (int64_t j = i + 1; j < size; j++) row[j] *= inverse;
    row[i] = inverse;
  }
  return 1;
}

VECTORISED int factor_patches(int64_t patches, int64_t hubs, int64_t n, int64_t reach, int64_t most, int64_t penalties,
                              double shift, const int32_t *near, const int32_t *dofs, const float *blocks,
                              const float *rows, const int32_t *first, const int32_t *next, const int64_t *starts,
                              const int32_t *unknowns, int32_t *place, float *factors) {
  double *matrix = malloc(most * most * sizeof *matrix);
  if (!matrix) return 1;
  for (int64_t p = 0; p < patches; p++) {
    int64_t size = starts[p + 1] - starts[p];
    if (!size) continue;
    memset(matrix, 0, size * size * sizeof *matrix);
    for (int64_t i = 0; i < size; i++) place[unknowns[starts[p] + i]] = i;
    for (int32_t member = first[p]; member >= 0; member = next[member]) {
      int64_t cell = member / hubs, count = 0, local[MOST_CELL_DOFS], at[MOST_CELL_DOFS];
      double penalty[6][MOST_CELL_DOFS], entries[MOST_CELL_DOFS];
      for (int64_t a = 0; a < reach; a++) {
        local[count] = near[member % hubs * reach + a], at[count] = place[dofs[cell * n + local[count]]];
        for (int64_t q = 0; q < penalties; q++) penalty[q][count] = rows[(cell * penalties + q) * n + local[count]];
        count += at[count] >= 0;
      }
      for (int64_t a = 0; a < count; a++) {
        const float *row = blocks + cell * (n * (n + 1) / 2) + row_start(n, local[a]);
        for (int64_t b = a; b < count; b++) entries[b] = row[local[b]];
        entries[a] *= 1 + shift;
        for (int64_t q = 0; q < penalties; q++)
          for (int64_t b = a; b < count; b++) entries[b] += penalty[q][a] * penalty[q][b];
        for (int64_t b = a; b < count; b++)
          matrix[at[a] < at[b] ? at[a] * size + at[b] : at[b] * size + at[a]] += entries[b];
      }
    }
    for (int64_t i = 0; i < size; i++) place[unknowns[starts[p] + i]] = -1;
    int is_regular = cholesky(size, matrix);
    for (int64_t i = 0; i < size; i++)
      for (int64_t j = i; j < size; j++) *factors++ = is_regular ? matrix[i * size + j] : 0;
  }
  free(matrix);
  return 0;
}

/* Adds each patch's solution for the residual r to z. */
VECTORISED int solve_patches(int64_t patches, int64_t most, const int64_t *starts, const int32_t *unknowns,
                             const float *factors, const double *r, double *z) {
  double *work = malloc(most * sizeof *work);
  if (!work) return 1;
  for (int64_t p = 0; p < patches; p++) {
    int64_t size = starts[p + 1] - starts[p];
    const int32_t *own = unknowns + starts[p];
    for (int64_t i = 0; i < size; i++) work[i] = r[own[i]];
    for (int64_t i = 0; i < size; i++) {
      const float *row = factors + row_start(size, i);
      double value = work[i] *= row[i];
#pragma omp simd
      for (int64_t j = i + 1; j < size; j++) work[j] -= row[j] * value;
    }
    for (int64_t i = size - 1; i >= 0; i--) {
      const float *row = factors + row_start(size, i);
      double sum = 0;
#pragma omp simd reduction(+ : sum)
      for (int64_t j = i + 1; j < size; j++) sum += row[j] * work[j];
      z[own[i]] += work[i] = (work[i] - sum) * row[i];
    }
    factors += size * (size + 1) / 2;
  }
  free(work);
  return 0;
}
