"""The bracket's potential energy, by NGSolve at rising orders on meshes graded towards the singular edges.

python -m benchmarks.bracket_reference
"""

import ngsolve as ng
from netgen import occ

from benchmarks.with_ngsolve import flux


def bracket_energy(order: int, layers: int) -> float:
    """From the half z < 1/2, as the bracket is symmetric."""
    solid = occ.Box((0, 0, 0), (3, 3, 0.5)) - occ.Box((1, 1, 0), (3, 3, 0.5))
    for axis, name in ((occ.X, "loaded"), (occ.Y, "held"), (occ.Z, "mirror")):
        solid.faces.Max(axis).name = name
    for edge in solid.edges:
        x, y, z = edge.center
        if z < 0.4 and (max(x, y) > 2.99 or abs(x - 1) + abs(y - 1) < 0.01):
            edge.hpref = edge.vertices.hpref = 1
    mesh = ng.Mesh(occ.OCCGeometry(solid).GenerateMesh(maxh=0.6))
    mesh.RefineHP(layers, factor=0.2)
    space = ng.VectorH1(mesh, order=order, dirichlet="held", dirichletz="held|mirror")
    u, v = space.TnT()
    form = ng.BilinearForm(ng.InnerProduct(flux(u), ng.Grad(v)).Compile() * ng.dx, symmetric=True).Assemble()
    load = ng.LinearForm(-v[1] * ng.ds("loaded")).Assemble()
    solution = (form.mat.Inverse(space.FreeDofs(), inverse="sparsecholesky") * load.vec).Evaluate()
    return -ng.InnerProduct(load.vec, solution)


if __name__ == "__main__":
    for degree in range(2, 5):
        print(degree, bracket_energy(degree, layers=degree + 1), flush=True)
