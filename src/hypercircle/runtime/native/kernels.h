/* All that Python may call. Each kernel is described where it is defined, and the compiler checks that the two agree.
 *
 * cffi reads this file, and knows no preprocessor. So include it once, after <stdint.h>.
 */

/* A kernel returns zero, or one of these. */
enum { NO_MEMORY = 1, TOO_LARGE = 2 };

/* A cell's unknowns give a vector at each node, by a list of terms. Pulled to the reference cell, the vectors give
 * modes by a table. The energy is the sum of the weighted modes' squares, plus the square of the penalty's row.
 *
 * A cell's record holds the terms' coefficients, the pull, the weights and that row. CELL_LANES records are
 * interleaved.
 */
typedef struct {
  int64_t unknowns, nodes, components, modes, entries, terms, has_penalty, kinds;
  const int32_t *dofs;       /* [cell, unknown] */
  const int32_t *value_of;   /* [term]: a node's component */
  const int32_t *unknown_of; /* [term] */
  const uint8_t *kind_of;    /* [cell] */
  const float *tables;       /* [kind, mode, value, entry] */
  const float *records;
} Cells;

/* A patch is the star of a vertex or an edge: the cells that share it. A cell lies in `count` stars. In each,
 * only some of its unknowns, terms and nodes count. */
typedef struct {
  int64_t count, unknowns, terms, nodes;
  const int32_t *patch_of;     /* [cell, star] */
  const int32_t *near;         /* [star, near unknown]: the cell's unknown */
  const int32_t *near_terms;   /* [star, near term]: the cell's term, its near value and its near unknown */
  const double *products;      /* [kind, star, run, pair of entries, RUN * LANES pairs of near values] */
} Stars;

/* A patch's members, the numbers cell * stars + star, are a linked list. */
typedef struct {
  int32_t *first, *next;
  int64_t *starts;
  int32_t *unknowns;
} Lists;

/* The blocks of a symmetric matrix that lie left of its diagonal, in compressed rows. Each is size by size. */
typedef struct {
  int64_t size;
  const int64_t *starts;
  const int32_t *columns;
  const double *blocks;
} Blocks;

/* The blocks on that diagonal: those of the first so many rows, and then those of the outer rows of an overlap. */
typedef struct {
  int64_t inner_count;
  const double *inner, *outer;
} Diagonal;

/* So many matrices are factorised at once. */
enum { MATRIX_LANES = 4 };

/* One operation of a tape. */
typedef struct {
  char name[16];
  int64_t operands[3]; /* earlier steps */
  double number;
  int64_t is_mild;    /* for a power, whether its exponent is positive and low */
  int64_t is_watched; /* false for a polynomial of low degree, which is sharp nowhere */
} Step;

/* block_patches.c */
int patch_matrices(const Blocks *L, const Blocks *others, const Diagonal *D, int64_t patches, int64_t width,
                   const int32_t *rows, int32_t *place, double *triangles);
/* A sweep reads up to so many entries beyond a factor. */
enum { PATCH_OVERREAD = 4 };
int round_factors(int64_t count, int64_t n, const double *factors, int16_t *rounded);
int sweep_patches(const Blocks *L, const Blocks *others, const Diagonal *D, int64_t patches, const int64_t *starts,
                  const int32_t *rows, const int64_t *offsets, const int16_t *factors, int64_t widest,
                  int64_t and_back, double *r, double *x);

/* blocks.c */
int couple_nodes(int64_t count, int64_t cells, int64_t width, const int32_t *of_cell, int64_t *starts, int32_t *columns,
                 int32_t *slots);
int add_blocks(int64_t c, int64_t cells, int64_t width, int64_t group, int64_t stride, const int32_t *of_cell,
               const int32_t *slots, const int32_t *places, const double *frames, const double *matrices,
               double *diagonal, double *blocks);
int scale_blocks(int64_t b, int64_t count, const int64_t *starts, const int32_t *columns, const double *scale,
                 double *blocks);
int pass_blocks(const Blocks *L, int64_t first, int64_t end, int64_t step, const double *diagonal, const double *r,
                double *x, double *y);
int interpolate_nodes(int64_t c, int64_t nodes, int64_t width, int64_t down, const int32_t *corners,
                      const double *weights, double *fine, double *coarse);

/* cells.c */
int apply_cells(const Cells *c, int64_t count, const double *x, double *y);

/* cholesky.c */
int factorise(int64_t count, int64_t n, const double *triangles, int64_t is_updated, const double *updates,
              double *factors);
int schur_complements(int64_t count, int64_t n, int64_t t, int64_t varies, double *factors, const double *couplings,
                      double *complements);
int solve_factorised(int64_t count, int64_t n, const double *factors, double *x);

/* dense.c */
int sandwich(int64_t c, int64_t d, int64_t cells, int64_t points, int64_t varies, const double *left,
             const double *field, const double *right, double *result);
int invert_jacobians(int64_t d, int64_t count, const double *a, double *inverse, double *determinant);
int piola(int64_t d, int64_t cells, int64_t rows, int64_t points, const double *jacobians, const double *inverses,
          const double *hessians, const double *measures, double *fields);

/* intervals.c */
int run_on_boxes(const Step *steps, int64_t step_count, const int64_t *outputs, int64_t output_count,
                 const double *lower, const double *upper, int64_t box_count, int64_t dim, double *ends, int64_t kinds,
                 double faint, int64_t *found);

/* patches.c */
int list_patches(const Cells *c, const Stars *s, const Lists *l, int64_t patches, int64_t cells, int64_t most,
                 const uint8_t *is_free, int32_t *seen);
int factor_patches(const Cells *c, const Stars *s, const Lists *l, int64_t batches, int64_t most, double shift,
                   const int64_t *patches, const int64_t *sizes, int32_t *place, int32_t *unknowns, float *entries);
int solve_patches(int64_t batches, int64_t most, const int64_t *sizes, const int32_t *unknowns, const float *entries,
                  const double *r, double *z);

/* trees.c */
int grow_trees(int64_t nodes, int64_t links, const int32_t *tails, const int32_t *heads, const uint8_t *costs,
               int32_t *order, int32_t *uplink, int32_t *tree);
int drain_trees(int64_t nodes, int64_t width, const int32_t *tails, const int32_t *heads, const int32_t *order,
                const int32_t *uplink, double *excess, double *flows);
int join_clusters(int64_t nodes, int64_t links, const int32_t *ends, int64_t most, int32_t *cluster);

/* watchdog.c */
int start_watchdog(int64_t signals, double grace, int64_t code, int64_t hydra, const uint8_t *is_armed,
                   const uint8_t *message);
