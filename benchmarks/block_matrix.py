"""The block matrix against PETSc's formats, on the pattern of v at degree 3 in 3D: a product, and a smoothing step."""

import time
from collections.abc import Callable
from pathlib import Path
from statistics import median

import numpy as np
from petsc4py import PETSc

import hypercircle as hc
from benchmarks.harness import in_fresh_processes, table
from hypercircle.fem.dofmap import DofMap
from hypercircle.linalg.block_matrix import BlockMatrix
from hypercircle.linalg.ordering import Ordering
from hypercircle.mesh.simplices import lagrange

DEGREE = 3
# The components, and the cubes along an edge that give about 100,000 unknowns.
EQUATIONS = {"Poisson": (1, 15), "Elasticity": (3, 10)}
FORMATS = ("sbaij", "baij", "aij")
TASKS = {"product": "Product", "sweep": "Symmetric sweep, product", "halves": "Sweep down, product, sweep up"}
ROUNDS = 41
CELLS_AT_ONCE = 500

SOR = PETSc.Mat.SORType
Task = Callable[[], object]


def assembled(components: int, cubes: int) -> BlockMatrix:
    """With one random definite matrix on every cell. The times depend on the pattern alone."""
    topology = hc.box((0, 0, 0), (1, 1, 1), cubes).topology
    nodes = lagrange(3, DEGREE).nodes
    matrix = BlockMatrix(Ordering(DofMap(topology, nodes), 1, topology.cells.owned), components)
    size = len(nodes) * components
    root = np.random.default_rng(0).normal(size=(size, 2 * size))
    for start in range(0, topology.cells.owned, CELLS_AT_ONCE):
        cells = np.arange(start, min(start + CELLS_AT_ONCE, topology.cells.owned))
        places = np.zeros((len(cells), len(nodes)))
        frames = np.tile(np.eye(components), (len(cells), len(nodes), 1, 1))
        matrix.add(cells, places, frames, np.tile(root @ root.T, (len(cells), 1, 1)))
    matrix.assemble()
    matrix.prepare_sweeps()
    return matrix


def our_sweep(matrix: BlockMatrix, rhs: PETSc.Vec, x: PETSc.Vec) -> Task:
    """A symmetric sweep from zero, with the residual between its halves."""

    def sweep() -> None:
        local_rhs = matrix.local(rhs)
        local_x, _ = matrix.sweep_down(local_rhs)
        matrix.sweep_up(local_rhs, local_x)
        x.array_w[:] = local_x.ravel()

    return sweep


def petsc_sweep(matrix: PETSc.Mat, rhs: PETSc.Vec, x: PETSc.Vec) -> Task:
    """A symmetric sweep from zero, and then the product for its residual."""
    product = x.duplicate()

    def sweep() -> None:
        matrix.SOR(rhs, x, sortype=SOR.LOCAL_SYMMETRIC_SWEEP | SOR.ZERO_INITIAL_GUESS)
        matrix.mult(x, product)

    return sweep


def petsc_half_sweeps(matrix: PETSc.Mat, rhs: PETSc.Vec, x: PETSc.Vec) -> Task:
    """The same sweep with the product between its halves, where a coarse correction needs it."""
    product = x.duplicate()

    def sweep() -> None:
        matrix.SOR(rhs, x, sortype=SOR.LOCAL_FORWARD_SWEEP | SOR.ZERO_INITIAL_GUESS)
        matrix.mult(x, product)
        matrix.SOR(rhs, x, sortype=SOR.LOCAL_BACKWARD_SWEEP)

    return sweep


def product(matrix: PETSc.Mat, vector: PETSc.Vec, result: PETSc.Vec) -> Task:
    return lambda: matrix.mult(vector, result)


def processor_seconds(task: Task) -> float:
    start = time.process_time()
    task()
    return time.process_time() - start


def time_ratio(theirs: Task, ours: Task) -> float:
    """The two take turns, so that both meet the same load on the machine."""
    return median(processor_seconds(theirs) / processor_seconds(ours) for _ in range(ROUNDS))


def require_same_result(theirs: Task, ours: Task, result: PETSc.Vec) -> None:
    theirs()
    expected = result.array.copy()
    ours()
    assert np.linalg.norm(result.array - expected) < 1e-10 * np.linalg.norm(expected)


def ratios(components: int, cubes: int) -> dict[str, float]:
    matrix = assembled(components, cubes)
    shell = matrix.as_shell()
    rhs, result = shell.createVecs()
    rhs.array[:] = np.random.default_rng(1).normal(size=rhs.getLocalSize())
    found = {"unknowns": rhs.getSize()}
    for name in FORMATS:
        copy = matrix.as_petsc(one_triangle=name == "sbaij").convert(name)
        products = product(copy, rhs, result), product(shell, rhs, result)
        require_same_result(*products, result)
        found[f"product {name}"] = time_ratio(*products)
        # SBAIJ has no sweep for blocks larger than one. For blocks of one, BAIJ's does not give Gauss and Seidel's x.
        if name != ("baij" if components == 1 else "sbaij"):
            for task, their_sweep in (("sweep", petsc_sweep), ("halves", petsc_half_sweeps)):
                sweeps = their_sweep(copy, rhs, result), our_sweep(matrix, rhs, result)
                # AIJ makes its own blocks, of the rows that have one pattern, so its sweep is another.
                if name != "aij":
                    require_same_result(*sweeps, result)
                found[f"{task} {name}"] = time_ratio(*sweeps)
        copy.destroy()
    return found


def study(quick: bool, images: Path) -> str:
    rows = []
    for equation, (components, cubes) in EQUATIONS.items():
        run = in_fresh_processes(1, ratios, components, 2 if quick else cubes)
        for task, label in TASKS.items():
            figures = [f"{run[f'{task} {name}']:.2f}" if f"{task} {name}" in run else "–" for name in FORMATS]
            rows.append([equation, f"{run['unknowns']:,}", label, *figures])
    return table(["Equation", "Unknowns", "Task", "SBAIJ (target ≥ 1.5)", "BAIJ (≥ 1.5)", "AIJ (≥ 1.5)"], rows)
