"""Keeps FFCx's compiled forms in the cache of libraries.

FFCx itself claims a form by making NAME.c, and compiles in place. After a kill, or a race between nodes, whoever finds
that claim waits ten seconds and fails, for ever after. So the `cache_dir` that it gets is either private or complete.
"""

import sysconfig
from pathlib import Path

import dolfinx
import ffcx
import ffcx.naming
import ufl
from mpi4py import MPI

from hypercircle.runtime.library_cache import c_compiler, compiled_folder
from hypercircle.runtime.parallel import root_first


def compiled_form(form: ufl.Form) -> dolfinx.fem.Form:
    """As `dolfinx.fem.form`, but safe beside other jobs, and compiled again if its library is broken. Collective."""
    comm = form.ufl_domains()[0].ufl_cargo().comm
    folder = root_first(comm, lambda: _folder_of(form))
    return dolfinx.fem.form(form, jit_options={"cache_dir": folder})


def _folder_of(form: ufl.Form) -> Path:
    def compile_in(scratch: Path) -> None:
        c_compiler()  # names a missing one
        dolfinx.fem.compile_form(MPI.COMM_SELF, form, jit_options={"cache_dir": scratch})

    jit_options = dolfinx.jit.get_options()
    cache = jit_options.pop("cache_dir")
    # All that FFCx's name for the form depends on, or it would miss the form in our folder.
    settings = ffcx.get_options(), jit_options, sysconfig.get_config_vars("CFLAGS", "SOABI")
    signature = ffcx.naming.compute_signature([form], repr(settings))
    return compiled_folder(cache, f"form_{signature}", compile_in)
