"""What Hypercircle raises. Collective calls raise on every rank or on none."""

import difflib
import errno
import importlib.util
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from numbers import Real
from typing import Any, cast

MISSING_DOLFINX = (
    "Hypercircle needs DOLFINx 0.11 with PETSc, which pip cannot install. Use ./run in a checkout, or install "
    'Hypercircle after "conda install -c conda-forge fenics-dolfinx=0.11 mpich python-gmsh pyvista h5py scipy".'
)
PETSC_ERR_MEM = 55


class InputError(ValueError):
    """The mesh, the case or an argument is at fault. The message names the cause and the remedy."""


class SolverError(RuntimeError):
    """A linear solve did not converge."""


class SolverOutOfMemory(SolverError, MemoryError):
    """A factorisation found no room."""


class RunOutOfMemory(SolverError, MemoryError):
    """A run could not go on, and its other ranks may be waiting in vain. The message says what is saved."""

    def __init__(self, message: str, has_results: bool) -> None:
        super().__init__(message)
        self.has_results = has_results


class MissingPackage(ImportError):
    """A library that only some tasks need is not installed."""


class HypercircleWarning(UserWarning):
    """The run goes on, but its result needs a second look."""


def is_out_of_memory(error: BaseException | None) -> bool:
    """Whether it is, or was caused by, Python's, PETSc's or the system's report of that."""
    if error is None:
        return False
    is_reported = getattr(error, "ierr", None) == PETSC_ERR_MEM or getattr(error, "errno", None) == errno.ENOMEM
    return isinstance(error, MemoryError) or is_reported or is_out_of_memory(error.__context__)


def solvers_advice(error: BaseException) -> str:
    """Sentences to add to a report that the memory ran out, if a factorisation is why."""
    return f" {error}" if isinstance(error, SolverOutOfMemory) else ""


def require_module(module: str, package: str, task: str) -> None:
    if importlib.util.find_spec(module) is None:
        raise MissingPackage(f'{task} needs {module}. Install it with "conda install -c conda-forge {package}".')


def require_type(value: Any, kind: Any, name: str, wanted: str) -> None:
    if not isinstance(value, kind):
        raise InputError(f"{name} must be {wanted}, not an object of the type {type(value).__name__}.")


def about_load_case(name: str | None, message: str) -> str:
    """The `message`, with the name of the load case or the combination that it is about, if that has one."""
    return message if name is None else f'In "{name}": {message}'


def about_heat(name: str, message: str) -> str:
    """The same for a heat problem whose temperature loads a solid."""
    return f'The heat case "{name}": {message}'


@contextmanager
def in_load_case(name: str | None) -> Iterator[None]:
    """Makes an `InputError` name it."""
    try:
        yield
    except InputError as error:
        if name is None:
            raise
        raise InputError(about_load_case(name, str(error))) from None


def suggest(word: str, choices: Iterable[str]) -> str:
    """Return ' Did you mean "x"?' for the choice nearest to `word`, or nothing if none is near."""
    by_lowercase = {choice.casefold(): choice for choice in choices}
    nearest = difflib.get_close_matches(word.casefold()[:200], by_lowercase, n=1)
    return f' Did you mean "{by_lowercase[nearest[0]]}"?' if nearest else ""


def position(point: Iterable[float], digits: int = 6) -> str:
    """A point as it reads in a message."""
    return "(" + ", ".join(f"{coordinate + 0.0:.{digits}g}" for coordinate in point) + ")"


def is_number(value: Any) -> bool:
    """Whether the value is a real number, no truth value, and of a size that squares without overflow."""
    return isinstance(value, Real) and not isinstance(value, bool) and -1e100 < cast(float, value) < 1e100
