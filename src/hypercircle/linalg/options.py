"""PETSc's options: our choices for each part of a solver, and the user's, which take their place."""

import json
import warnings
from itertools import count
from typing import Any

from petsc4py import PETSc

from hypercircle.runtime.errors import HypercircleWarning, InputError, is_out_of_memory

# Multigrid by aggregation factorises a matrix of at most this many unknowns.
COARSEST = 1000
# The most vectors in GMRES's basis.
RESTART = 30
# Our own test of convergence takes the place of these.
OVERRIDDEN = ("ksp_rtol", "ksp_atol", "ksp_divtol", "ksp_min_it", "ksp_convergence_test")

# Krylov methods. Both measure the residual itself, and not the preconditioned one.
CONJUGATE_GRADIENTS = {"ksp_type": "cg", "ksp_norm_type": "unpreconditioned"}
GMRES = {
    "ksp_type": "gmres",
    "ksp_pc_side": "right",
    "ksp_gmres_restart": RESTART,
    "ksp_gmres_breakdown_tolerance": 1e10,
}

# Smoothers. Chebyshev's needs products alone, so the wide rows of elasticity can be stored as half a symmetric matrix.
GAUSS_SEIDEL = {"ksp_type": "richardson", "ksp_max_it": 1, "pc_type": "sor"}
CHEBYSHEV = {"ksp_type": "chebyshev", "ksp_max_it": 2, "pc_type": "none", "esteig_ksp_type": "cg"}

# Algebraic multigrid: classical, and by smoothed aggregation, which can use the rigid modes.
BOOMER_AMG = {
    "pc_type": "hypre",
    "pc_hypre_boomeramg_coarsen_type": "HMIS",
    "pc_hypre_boomeramg_interp_type": "ext+i",
    "pc_hypre_boomeramg_P_max": 4,
    "pc_hypre_boomeramg_strong_threshold": 0.3,
    "pc_hypre_boomeramg_no_CF": "",
}
AGGREGATION = {
    "pc_type": "gamg",
    "pc_gamg_aggressive_coarsening": 1,
    "pc_gamg_coarse_eq_limit": COARSEST,
    "mg_levels_ksp_type": "chebyshev",
    "mg_levels_ksp_max_it": 3,
    "mg_levels_pc_type": "jacobi",
}

BLOCK_TRIANGULAR = {
    "pc_fieldsplit_type": "schur",
    "pc_fieldsplit_schur_fact_type": "upper",
    "fieldsplit_u_ksp_type": "preonly",
    "fieldsplit_p_ksp_type": "preonly",
    "fieldsplit_p_pc_type": "jacobi",
}

# ICNTL(14) is the percentage by which MUMPS may outgrow its estimate of the working space.
MUMPS = {"pc_type": "lu", "pc_factor_mat_solver_type": "mumps", "mat_mumps_icntl_14": 300}
DIRECT = GMRES | MUMPS | {"ksp_type": "fgmres", "pc_type": "cholesky"}

_serial_numbers = count()


class Options:
    """One solver's entries in PETSc's global database, under a `prefix` of their own, until `clear`.

    Args:
        user_options: Without a prefix, such as {"ksp_monitor": ""}.
    """

    def __init__(self, user_options: dict[str, Any]) -> None:
        self.prefix = f"hypercircle{next(_serial_numbers)}_"
        self._user_options = {str(key).lstrip("-"): value for key, value in user_options.items()}
        self._names: set[str] = set()

    def set_defaults(self, infix: str, defaults: dict[str, Any]) -> None:
        """Enter our `defaults` for the part of the solver with this `infix`, and then the user's options over them."""
        ours = {infix + key: value for key, value in defaults.items()}
        for key, value in (ours | self._user_options).items():
            self._names.add(self.prefix + key)
            PETSc.Options().setValue(self.prefix + key, value)

    def clear(self) -> None:
        """Leave the database as it was."""
        while self._names:
            PETSc.Options().delValue(self._names.pop())

    def integer(self, key: str, default: int) -> int:
        """The user's value for a `key` as PETSc reads it, or else the `default`."""
        # A database of its own keeps the option from counting as used.
        database = PETSc.Options().create()
        database.setValue(key, self._user_options.get(key, default))
        return int(database.getInt(key, default))

    def are_given_for(self, infix: str) -> bool:
        """Whether the user has any option for the part of the solver with this `infix`."""
        return any(key.startswith(infix) for key in self._user_options)

    def warn_of_overridden(self) -> None:
        """Point out the user's options that say when to stop."""
        overridden = [key for key in self._user_options if key in OVERRIDDEN]
        if overridden:
            warnings.warn(
                f"PETSc's {', '.join(overridden)} has no effect, since the bound decides when to stop. "
                "Set the solver's rtol instead.",
                HypercircleWarning,
                stacklevel=3,
            )

    def warn_of_unused(self) -> None:
        """Point out the user's options that PETSc has not read by now."""
        unused = [key for key in self._user_options if not PETSc.Options().used(self.prefix + key)]
        if unused:
            warnings.warn(
                f"PETSc did not use the options {', '.join(unused)}. Check their spelling.",
                HypercircleWarning,
                stacklevel=3,
            )

    def blame(self, error: PETSc.Error) -> None:
        """Raise an InputError for PETSc's `error`, if the user gave options and it is no lack of memory.

        PETSc reads some options as it sets up, and others only as it solves.
        """
        if self._user_options and not is_out_of_memory(error):
            as_in_toml = (f"{key} = {json.dumps(value, default=str)}" for key, value in self._user_options.items())
            raise InputError(
                f"PETSc refuses the options {{ {', '.join(as_in_toml)} }}. Correct or drop them. {cause_of(error)}"
            ) from None


def cause_of(error: PETSc.Error) -> str:
    """The last line of PETSc's `error`, without the rank in brackets before it."""
    last_line = str(error).strip().splitlines()[-1]
    return "PETSc says: " + last_line.split("] ", 1)[-1]
