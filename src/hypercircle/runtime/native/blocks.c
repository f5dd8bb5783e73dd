/* A symmetric matrix of b by b blocks. Each row lists its blocks left of the diagonal, so one pass serves both triangles. */

#include <stdlib.h>
#include <string.h>

#include "block_rows.h"

/* The rows of `count` nodes that are coupled through of_cell[cell, width].
 * slots[cell, a, b] is the place of the block of a cell's nodes a and b, if that is left of the diagonal. */
int couple_nodes(int64_t count, int64_t cells, int64_t width, const int32_t *of_cell, int64_t *starts, int32_t *columns,
                 int32_t *slots) {
  int32_t *first = malloc((2 * count + cells * width + 1) * sizeof *first);
  if (!first) return 1;
  int32_t *slot_of = first + count, *next = slot_of + count;
  memset(first, -1, 2 * count * sizeof *first);
  for (int64_t k = cells * width - 1; k >= 0; k--) next[k] = first[of_cell[k]], first[of_cell[k]] = k;
  int64_t end = starts[0] = 0;
  for (int64_t row = 0; row < count; starts[++row] = end)
    for (int32_t k = first[row]; k >= 0; k = next[k]) {
      const int32_t *nodes = of_cell + k / (int32_t)width * width;
      for (int64_t b = 0; b < width; b++) {
        if (nodes[b] >= row) continue;
        if (slot_of[nodes[b]] < starts[row]) slot_of[nodes[b]] = end, columns[end++] = nodes[b];
        slots[k * width + b] = slot_of[nodes[b]];
      }
    }
  free(first);
  return 0;
}

INLINE void add_cells(int c, int64_t cells, int64_t width, int64_t group, int64_t stride, const int32_t *of_cell,
                      const int32_t *slots, const int32_t *places, const double *frames, const double *matrices,
                      double *diagonal, double *blocks) {
  int64_t size = group * c, nodes = width * group;
  for (int64_t cell = 0; cell < cells; cell++) {
    const double *frame = frames + cell * nodes * c * c, *matrix = matrices + cell * stride * stride;
    const int32_t *rows = of_cell + cell * width, *place = places + cell * nodes;
    for (int64_t p = 0; p < width; p++)
      for (int64_t q = 0; q < width; q++) {
        if (rows[q] > rows[p]) continue;
        double *block = (p == q ? diagonal + rows[p] * size * size : blocks + slots[(cell * width + p) * width + q] * size * size);
        for (int64_t a = p * group; a < (p + 1) * group; a++)
          for (int64_t b = q * group; b < (q + 1) * group; b++) {
            double half[9] = {0}, *target = block + place[a] * c * size + place[b] * c;
            for (int i = 0; i < c; i++)
              for (int k = 0; k < c; k++)
                for (int j = 0; j < c; j++) half[i * c + j] += matrix[(a * c + i) * stride + b * c + k] * frame[(b * c + k) * c + j];
            for (int i = 0; i < c; i++)
              for (int j = 0; j < c; j++) {
                double sum = 0;
                for (int k = 0; k < c; k++) sum += frame[(a * c + k) * c + i] * half[k * c + j];
                target[i * size + j] += sum;
              }
          }
      }
  }
}

/* Adds Q^T A Q for the leading part of each cell's matrix A. A block holds a `group` of nodes with c components each,
 * and node a is number places[cell, a] in its block. Q has the diagonal blocks frames[cell, a]. */
VECTORISED int add_blocks(int64_t c, int64_t cells, int64_t width, int64_t group, int64_t stride, const int32_t *of_cell,
                          const int32_t *slots, const int32_t *places, const double *frames, const double *matrices,
                          double *diagonal, double *blocks) {
  if (c == 1) add_cells(1, cells, width, group, stride, of_cell, slots, places, frames, matrices, diagonal, blocks);
  else if (c == 2) add_cells(2, cells, width, group, stride, of_cell, slots, places, frames, matrices, diagonal, blocks);
  else add_cells(3, cells, width, group, stride, of_cell, slots, places, frames, matrices, diagonal, blocks);
  return 0;
}

/* Multiplies each entry by the scales of its row and its column. */
VECTORISED int scale_blocks(int64_t b, int64_t count, const int64_t *starts, const int32_t *columns, const double *scale,
                            double *blocks) {
  for (int64_t row = 0; row < count; row++)
    for (int64_t k = starts[row]; k < starts[row + 1]; k++)
      for (int64_t i = 0; i < b; i++)
        for (int64_t j = 0; j < b; j++) *blocks++ *= scale[row * b + i] * scale[columns[k] * b + j];
  return 0;
}

INLINE void pass(int b, const Blocks *L, int64_t first, int64_t end, int64_t step, const double *diagonal,
                 const double *r, double *x, double *y) {
  double sum[LARGEST_BLOCK], own[LARGEST_BLOCK];
  int64_t direction = step < 0 ? -1 : 1;
  for (int64_t done = 0, row = step < 0 ? end - 1 : first; done < end - first; done++, row += direction) {
    for (int i = 0; i < b; i++) sum[i] = y[row * b + i], own[i] = step ? 0 : x[row * b + i];
    gather_row(b, L, row, x, sum);
    if (step) {
      for (int i = 0; i < b; i++) sum[i] = r[row * b + i] - sum[i];
      scatter(b, diagonal + row * b * b, sum, own);
      for (int i = 0; i < b; i++) x[row * b + i] = own[i];
    } else {
      scatter(b, diagonal + row * b * b, own, sum);
      for (int i = 0; i < b; i++) y[row * b + i] = sum[i];
    }
    scatter_row(b, L, row, own, y, direction);
  }
}

/* One pass over the rows from `first` to `end`, of which L is the part left of the diagonal.
 * With step 0 it adds (L + diagonal + L^T) x to y. With step 1 or -1 it is a sweep of Gauss and Seidel, down or up, for
 * the right side r: `diagonal` then holds the inverses, and y, which starts at zero, collects L^T x. */
VECTORISED int pass_blocks(const Blocks *L, int64_t first, int64_t end, int64_t step, const double *diagonal,
                           const double *r, double *x, double *y) {
  if (L->size > LARGEST_BLOCK) return TOO_LARGE;
  WITH_CONSTANT_SIZE(pass, L, first, end, step, diagonal, r, x, y);
  return 0;
}

INLINE void transfer(int c, int64_t nodes, int64_t width, int64_t down, const int32_t *corners, const double *weights,
                     double *restrict fine, double *restrict coarse) {
  for (int64_t k = 0, node = 0; node < nodes; node++, fine += c)
    for (int64_t end = k + width; k < end; k++)
      for (int i = 0; i < c; i++) {
        if (down) coarse[corners[k] * c + i] += weights[k] * fine[i];
        else fine[i] += weights[k] * coarse[corners[k] * c + i];
      }
}

/* Each fine node is the sum of weights[node, k] times the coarse node corners[node, k]. This adds that to the fine
 * vector or, going `down`, its transpose to the coarse one. */
VECTORISED int interpolate_nodes(int64_t c, int64_t nodes, int64_t width, int64_t down, const int32_t *corners,
                                 const double *weights, double *fine, double *coarse) {
  if (c == 1) transfer(1, nodes, width, down, corners, weights, fine, coarse);
  else if (c == 2) transfer(2, nodes, width, down, corners, weights, fine, coarse);
  else transfer(3, nodes, width, down, corners, weights, fine, coarse);
  return 0;
}
