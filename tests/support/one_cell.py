"""One of a batch's cells as a DOLFINx mesh, on which UFL forms are assembled for bases that Basix does not have."""

import basix
import basix.ufl
import dolfinx
import dolfinx.fem.petsc
import numpy as np
import ufl
from mpi4py import MPI

from hypercircle.fem import reference
from hypercircle.mesh.simplex import CELL_TYPES, barycentric, quadrature
from hypercircle.mesh.simplices import lagrange

# The forms are assembled once, on a few cells.
UNOPTIMISED = {"cffi_extra_compile_args": ["-O0"]}


class OneCell:
    """The `row` of some simplices, whole or as its barycentric `split`, with broken polynomials of `degree` on it."""

    def __init__(self, simplices, row, degree, split):
        self.dim = dim = simplices.dim
        self.degree = degree
        pieces = reference.pieces(dim) if split else np.eye(dim + 1)[None]
        # Each piece is a mesh cell of its own, so all their facets are exterior ones.
        nodes = simplices[row : row + 1].at(np.concatenate(lagrange(dim, degree).nodes @ pieces))[0]
        geometry = basix.ufl.element("P", CELL_TYPES[dim], degree, basix.LagrangeVariant.equispaced, shape=(dim,))
        cells = np.arange(len(nodes)).reshape(len(pieces), -1)
        self.mesh = dolfinx.mesh.create_mesh(MPI.COMM_SELF, cells, ufl.Mesh(geometry), nodes)
        self.order = np.asarray(self.mesh.topology.original_cell_index)
        self.pieces = pieces[self.order]

    def space(self, shape=()):
        # Its nodes lie inside the pieces, between which a field may jump.
        variant = basix.LagrangeVariant.gl_centroid
        element = basix.ufl.element("DG", CELL_TYPES[self.dim], self.degree, variant, shape=shape or None)
        return dolfinx.fem.functionspace(self.mesh, element)

    def coefficients(self, V, basis):
        """[dof of V, function], for a `basis` that takes barycentric points to [function, point, entry]."""
        points = np.concatenate(barycentric(V.element.basix_element.points) @ self.pieces)
        values = np.moveaxis(basis(points), 0, -1)
        columns = np.empty_like(values)
        columns[V.dofmap.list.ravel()] = values
        return columns.reshape(-1, values.shape[2])

    def function(self, shape, field):
        """For a `field` that takes barycentric points to [point, entry]."""
        function = dolfinx.fem.Function(self.space(shape))
        function.x.array[:] = self.coefficients(function.function_space, lambda points: field(points)[None])[:, 0]
        return function

    def constant(self, value):
        return dolfinx.fem.Constant(self.mesh, np.array(value, dtype=float, order="C"))

    def dx(self, degree):
        """The solver's own rule, since on a curved cell none is exact."""
        points, weights = quadrature(self.dim, degree)
        weights = weights * basix.cell.volume(CELL_TYPES[self.dim])
        rule = {"quadrature_rule": "custom", "quadrature_points": points[:, 1:].copy(), "quadrature_weights": weights}
        return ufl.dx(self.mesh, metadata=rule)

    def ds(self, side, degree):
        """Over one facet of the whole cell. Of the split, the piece with that number has it."""
        piece = np.flatnonzero(self.order == side % len(self.order))[0]
        facets = [(0, np.array([piece, side], dtype=np.int32))]
        return ufl.ds(0, domain=self.mesh, subdomain_data=facets, degree=degree)

    def assemble(self, form, tests, trials=None):
        """A linear or bilinear form, on the bases that `coefficients` takes."""
        compiled = dolfinx.fem.form(form, jit_options=UNOPTIMISED)
        spaces = [argument.ufl_function_space() for argument in form.arguments()]
        left = self.coefficients(spaces[0], tests).T
        if trials is None:
            return left @ dolfinx.fem.assemble_vector(compiled).array
        matrix = dolfinx.fem.petsc.assemble_matrix(compiled)
        matrix.assemble()
        return left @ matrix.convert("dense").getDenseArray() @ self.coefficients(spaces[1], trials)
