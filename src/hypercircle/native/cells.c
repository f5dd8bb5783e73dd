/* The cells' matrices of the tightening. */

#include "lanes.h"

/* Unknown j is the vector axes[j] at node node_of[j]. Changes a full matrix over (node, component) to those. */
static inline __attribute__((always_inline)) double pack(int64_t n, int64_t m, int64_t width, const int32_t *node_of,
                                                         const double *axes, const double *full, float *record) {
  double trace = 0;
  for (int64_t i = 0; i < n; i++) {
    double row[MOST_CELL_DOFS];
    const double *source = full + node_of[i] * m * width;
    for (int64_t k = node_of[i] * m; k < width; k++) {
      row[k] = 0;
      for (int64_t a = 0; a < m; a++) row[k] += axes[i * m + a] * source[a * width + k];
    }
    for (int64_t j = i; j < n; j++, record += LANES) {
      double sum = 0;
      for (int64_t a = 0; a < m; a++) sum += row[node_of[j] * m + a] * axes[j * m + a];
      *record = sum;
      if (j == i) trace += sum;
    }
  }
  return trace;
}

/* Writes the triangles of some cells into their records, and gives the mean of each one's diagonal. */
VECTORISED int pack_cells(int64_t count, int64_t n, int64_t m, int64_t width, int64_t penalties, const int64_t *cells,
                          const int32_t *node_of, const double *axes, const double *full, float *records,
                          double *typical) {
  for (int64_t c = 0; c < count; c++, axes += n * m, full += width * width) {
    float *record = records + cells[c] / LANES * LANES * record_length(n, penalties) + cells[c] % LANES;
    if (m == 1) typical[c] = pack(n, 1, width, node_of, axes, full, record) / n;
    else if (m == 2) typical[c] = pack(n, 2, width, node_of, axes, full, record) / n;
    else typical[c] = pack(n, 3, width, node_of, axes, full, record) / n;
  }
  return 0;
}

/* Adds the first cells' matrices times x to y. */
VECTORISED int apply_cells(int64_t cells, int64_t n, int64_t penalties, const int32_t *dofs, const floats *records,
                           const double *x, double *y) {
  for (int64_t first = 0; first < cells; first += LANES, dofs += LANES * n) {
    int64_t used = cells - first < LANES ? cells - first : LANES;
    const int32_t *a = dofs, *b = a + n * (used > 1), *c = b + n * (used > 2), *d = c + n * (used > 3);
    doubles in[MOST_CELL_DOFS], out[MOST_CELL_DOFS];
    for (int64_t i = 0; i < n; i++) in[i] = (doubles){x[a[i]], x[b[i]], x[c[i]], x[d[i]]}, out[i] = (doubles){0};
    for (int64_t i = 0; i < n; i++) {
      doubles own = in[i], sum = WIDEN(*records) * own;
      records++;
      for (int64_t j = i + 1; j < n; j++, records++) {
        doubles entry = WIDEN(*records);
        sum += entry * in[j], out[j] += entry * own;
      }
      out[i] += sum;
    }
    for (int64_t q = 0; q < penalties; q++, records += n) {
      doubles sum = {0};
      for (int64_t j = 0; j < n; j++) sum += WIDEN(records[j]) * in[j];
      for (int64_t j = 0; j < n; j++) out[j] += WIDEN(records[j]) * sum;
    }
    for (int64_t lane = 0; lane < used; lane++)
      for (int64_t i = 0; i < n; i++) y[dofs[lane * n + i]] += out[i][lane];
  }
  return 0;
}
