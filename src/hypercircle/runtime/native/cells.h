/* The matrix of the primal or the dual minimisation, as a sum over cells that is never stored.
 *
 * Single precision is enough: it only steers a descent, whose result is repaired and measured in double precision.
 */

#include "vectors.h"

enum { CELL_LANES = 8, MOST_CELL_VALUES = 54, MOST_ENTRIES = 9 };

/* Whether the sizes fit the arrays on the stack, and are those of a scalar or a vector in two or three dimensions. */
INLINE int cells_fit(const Cells *c) {
  int64_t m = c->components;
  int is_known = m == 1 ? c->entries == 2 || c->entries == 3 : (m == 2 || m == 3) && c->entries == m * m;
  return is_known && c->unknowns <= MOST_CELL_VALUES && c->nodes * m <= MOST_CELL_VALUES;
}

INLINE int64_t pull_start(const Cells *c) { return c->terms; }
INLINE int64_t weights_start(const Cells *c) { return pull_start(c) + c->components * c->components; }
INLINE int64_t penalty_start(const Cells *c) { return weights_start(c) + c->entries * c->entries; }

/* Its numbers lie CELL_LANES apart. */
INLINE const float *record_of(const Cells *c, int64_t cell) {
  int64_t length = penalty_start(c) + c->has_penalty * c->unknowns;
  return c->records + (cell - cell % CELL_LANES) * length + cell % CELL_LANES;
}
