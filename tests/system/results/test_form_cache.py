"""The caches of compiled forms and kernels, as jobs on a shared disk meet them."""

import os
import re
import subprocess
import sys
from contextlib import ExitStack
from types import SimpleNamespace

import dolfinx
import numpy as np
import pytest
import ufl
from mpi4py import MPI
from ranks import launch

import hypercircle as hc
from hypercircle.runtime import native
from hypercircle.runtime.errors import HypercircleWarning, MissingPackage
from hypercircle.runtime.form_cache import compiled_form
from hypercircle.runtime.library_cache import c_compiler, compiled_folder

# Locks always succeed, as where each node keeps its own. One small file of kernels keeps the test short.
JOB = """
import fcntl, os, runpy, signal, sys
import cffi
fcntl.lockf = fcntl.flock = lambda *_: None
if "killed" in sys.argv:
    cffi.FFI.compile = lambda *_, **__: os.kill(os.getpid(), signal.SIGKILL)
test = runpy.run_path(sys.argv[1])
test["keep_one_kernel"]()
test["native"].prepare(test["MPI"].COMM_WORLD)
compiler = test["dolfinx"].fem.form if "plain" in sys.argv else test["compiled_form"]
os.write(1, b"%g %g\\n" % (test["area"](test["MPI"].COMM_WORLD, compiler), test["flow"]()))
"""


def area(comm=MPI.COMM_SELF, compiler=compiled_form):
    mesh = dolfinx.mesh.create_rectangle(comm, [(0, 0), (2, 3)], (2, 2))
    return comm.allreduce(dolfinx.fem.assemble_scalar(compiler(1 * ufl.dx(mesh))))


def use_cache(monkeypatch, folder):
    monkeypatch.setitem(dolfinx.jit.DOLFINX_DEFAULT_JIT_OPTIONS, "cache_dir", (folder, ""))


def keep_one_kernel():
    native.SOURCES[:] = [source for source in native.SOURCES if source.name == "trees.c"]
    declarations = re.sub(r"(?m)^int (?!drain_trees)[^;]*;", "", native.DECLARATIONS.read_text())
    native.DECLARATIONS = SimpleNamespace(read_text=lambda: declarations)


def drain_arguments():
    return [2, 1, *(np.int32(each) for each in ([0], [1], [0, 1], [-1, 0])), np.array([-5.0, 5.0]), np.zeros(1)]


def flow():
    native.call("drain_trees", *(arguments := drain_arguments()))
    return arguments[-1][0]


def jobs(count, cache, *words, **variables):
    """What each of `count` jobs prints, which start at once."""
    environment = {**os.environ, "XDG_CACHE_HOME": str(cache), "TMPDIR": str(cache), **variables}
    environment["PYTHONPATH"] = os.pathsep.join(sys.path)
    command = [sys.executable, "-c", JOB, __file__, *words]
    with ExitStack() as stack:
        options = {"env": environment, "stdout": subprocess.PIPE, "text": True}
        started = [stack.enter_context(subprocess.Popen(command, **options)) for _ in range(count)]
        return [job.communicate(timeout=300)[0] for job in started]


@pytest.mark.slow
def test_eight_jobs_share_an_empty_cache_without_locks_and_a_broken_one_heals(tmp_path):
    assert jobs(8, tmp_path) == ["6 -5\n"] * 8
    libraries = list(tmp_path.rglob("*.so"))
    assert len({library.parents[1] for library in libraries}) == 2
    for library in libraries:
        os.truncate(library, library.stat().st_size // 2)
    assert jobs(1, tmp_path) == ["6 -5\n"]
    assert jobs(1, tmp_path, CC="absent") == ["6 -5\n"]
    assert not any(library.exists() for library in libraries)


@pytest.mark.slow
def test_a_form_is_compiled_after_a_kill_and_despite_the_claim_of_another_program(tmp_path):
    assert jobs(1, tmp_path, "killed", "plain") == jobs(1, tmp_path, "killed") == [""]
    assert list(tmp_path.glob("fenics/libffcx_forms_*.c"))
    assert jobs(1, tmp_path) == ["6 -5\n"]


@pytest.mark.mpi
@pytest.mark.slow
def test_one_rank_compiles_for_all(tmp_path):
    compiler = tmp_path / "cc"
    compiler.write_text(f'#!/bin/sh\necho "$*" >>"$0.log"\nexec {" ".join(c_compiler())} "$@"\n')
    compiler.chmod(0o755)
    done = launch(3, sys.executable, "-c", JOB, __file__, env={"XDG_CACHE_HOME": str(tmp_path), "CC": str(compiler)})
    assert done.stdout == "6 -5\n" * 3, done.stderr
    log = (tmp_path / "cc.log").read_text()
    assert (log.count("trees.c"), log.count(" -c libffcx_forms")) == (1, 1)


def test_a_cache_that_cannot_be_written_is_named_and_done_without(tmp_path, monkeypatch):
    (tmp_path / "file").touch()
    use_cache(monkeypatch, tmp_path / "file" / "cache")
    with pytest.warns(HypercircleWarning, match="Cannot write the cache.*XDG_CACHE_HOME"):
        assert area() == pytest.approx(6)
    monkeypatch.setenv("CC", "absent")  # a process compiles each form once
    assert area() == pytest.approx(6)


def test_a_missing_compiler_is_named(tmp_path, monkeypatch):
    monkeypatch.setenv("CC", "absent")
    use_cache(monkeypatch, tmp_path)
    with pytest.raises(MissingPackage, match='"absent" was not found'):
        area()


def test_a_solve_compiles_its_forms_through_the_cache(tmp_path, monkeypatch):
    problem = hc.Poisson(hc.box((0, 0), (1, 1), 2), f=1, boundary={"all": hc.Value(0)})
    native.library()
    monkeypatch.setenv("CC", "absent")
    use_cache(monkeypatch, tmp_path)
    with pytest.raises(MissingPackage, match='"absent" was not found'):
        hc.solve(problem, max_steps=1, degree=2)


def test_a_copy_that_has_lost_a_file_is_replaced(tmp_path):
    def compile_in(scratch):
        (scratch / "form.so").write_text("code")
        (scratch / "form.c.cached").touch()

    damaged = compiled_folder(tmp_path / "first", "key", compile_in)
    (damaged / "form.c.cached").unlink()
    # Under another name, the cache is as new to this process as to a later job.
    (tmp_path / "first").rename(tmp_path / "second")
    folder = compiled_folder(tmp_path / "second", "key", compile_in)
    assert (folder / "form.c.cached").exists()
    assert list(folder.parent.iterdir()) == [folder]


@pytest.mark.parametrize(
    ("index", "wrong"),
    [(0, 2.0), (1, np.ones(1)), (2, np.int64([0])), (2, np.int16([0])), (7, 0), (7, np.zeros(1, ">f8"))],
)
def test_a_kernel_refuses_an_argument_of_another_type(index, wrong):
    arguments = drain_arguments()
    arguments[index] = wrong
    with pytest.raises(TypeError):
        native.call("drain_trees", *arguments)


def test_a_kernel_refuses_an_array_that_is_not_contiguous():
    arguments = drain_arguments()
    arguments[6] = np.zeros(4)[::2]
    with pytest.raises(ValueError, match="contiguous"):
        native.call("drain_trees", *arguments)


def test_a_kernel_refuses_a_struct_with_a_member_of_another_type():
    sizes = 54, 18, 3, 1, 9, 0, 0, 1
    nothing = np.empty(0)
    native.call("apply_cells", (*sizes, np.int32([0])), 0, nothing, nothing)
    with pytest.raises(TypeError, match="int32_t"):
        native.call("apply_cells", (*sizes, np.int64([0])), 0, nothing, nothing)
