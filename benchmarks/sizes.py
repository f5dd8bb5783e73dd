"""The 3D models by name, and their uniform meshes by size."""

from collections.abc import Callable

import hypercircle as hc
from benchmarks import models
from hypercircle.discretisation.problem import Problem

# Each model with its unknowns over n^3.
MODELS: dict[str, tuple[Callable[..., Problem], int]] = {
    "Poisson": (models.fichera, 84),
    "Stokes": (models.step, 294),
    "Elasticity": (models.bracket, 180),
    "Elasticity, ν = 0.4999": (lambda n=2: models.bracket(n, poisson=0.4999), 180),
}
EQUATIONS = list(MODELS)[:3]


def coarse(name: str) -> Problem:
    return MODELS[name][0]()


def uniform(name: str, unknowns: float) -> Problem:
    model, density = MODELS[name]
    return model(round((unknowns / density) ** (1 / 3)))


def stopping_beyond(unknowns: float) -> Callable[[hc.Result], None]:
    """An `on_step` that ends the run with its first step of at least this size."""

    def on_step(step: hc.Result) -> None:
        if step.history[-1]["unknowns"] >= unknowns:
            step.status = "limit"

    return on_step


def warm_up(name: str, degree: int = 2) -> None:
    """Compile the forms and fill the reference tables, so that no measurement holds them."""
    hc.solve(coarse(name), rtol=0, max_steps=2, degree=degree, layers=False, solver=hc.Solver("iterative"))
    hc.solve(coarse(name), max_steps=1, degree=degree)
