import json
import resource
import shutil
from pathlib import Path

import numpy as np
import pytest
from curved_domains import annulus_sector, true_measure, tube_sector
from mesh_files import everywhere, measures, owned_corners
from mpi4py import MPI

from hypercircle.adapt.result import Restart
from hypercircle.mesh.box import box
from hypercircle.mesh.domain import with_boundary
from hypercircle.mesh.hashing import mesh_hash
from hypercircle.mesh.refinement import refine_domain
from hypercircle.mesh.simplex import Lagrange
from hypercircle.mesh.simplices import cell_simplices
from hypercircle.results.checkpoint import read_checkpoint, write_checkpoint
from hypercircle.runtime.errors import InputError

COMM = MPI.COMM_WORLD
IDENTITY = {"problem": "p", "mesh": "m"}
STORED = Path(__file__).parent / "format-1" / "checkpoint"
BOXES = {"cube": ((0, 0, 0), (2, 1, 1), (4, 2, 3)), "tiny": ((0, 0), (2, 1), (2, 1))}


def state_on(domain):
    """Fields and marks that follow from each cell's place."""
    corners = domain.mesh.geometry.x[domain.mesh.geometry.dofmaps[0]]
    fields = corners[:, :, :2] + 10 * corners.max(axis=1)[:, None, :2]
    return Restart([{"bound": np.inf, "cells": np.int64(3)}], fields, owned_corners(domain)[:, :, 0].max(axis=1) <= 1)


def save(folder):
    for name, arguments in BOXES.items():
        domain = box(*arguments)
        right = domain.topology.on_boundary & (domain.geometry.centroids[:, :1] > 1)
        domain = with_boundary(domain, "x >= 1", right)
        for _ in range(2):
            write_checkpoint(folder / name, IDENTITY, domain, state_on(domain))


def load(folder):
    found = {}
    for name in BOXES:
        domain, restart = read_checkpoint(folder / name, IDENTITY, COMM)
        expected = state_on(domain)
        same = np.array_equal(restart.fields, expected.fields) and np.array_equal(restart.marked, expected.marked)
        found[name] = mesh_hash(domain), measures(domain)["boundaries"]["x >= 1"], COMM.allgather(same), restart.history
    return found


@pytest.mark.parametrize(("writers", "readers"), [(3, 2), (1, 3)])
def test_any_ranks_read_what_any_wrote(tmp_path, writers, readers):
    everywhere(writers, save, tmp_path)
    assert len(list((tmp_path / "cube").iterdir())) == writers + 1
    found = everywhere(readers, load, tmp_path)
    for name, area in (("cube", 5), ("tiny", 3)):
        assert found[name] == (mesh_hash(box(*BOXES[name])), area, [True] * readers, [{"bound": np.inf, "cells": 3}])


def places_on(domain):
    """A cubic field that follows from the master maps."""
    return cell_simplices(domain, np.arange(len(domain.cell_labels))).at(Lagrange(domain.dim, 3).nodes)


def save_round(folder):
    found = []
    for name, domain in (("tube", tube_sector((2, 3, 1))), ("ring", annulus_sector((1, 2)))):
        domain = refine_domain(domain, owned_corners(domain)[:, :, 1].min(axis=1) == 0, places_on(domain))[0]
        restart = Restart([], places_on(domain), np.zeros(domain.topology.cells.owned, dtype=bool))
        write_checkpoint(folder / name, IDENTITY, domain, restart)
        found.append(mesh_hash(domain))
    return found


def load_round(folder):
    found = []
    for name in ("tube", "ring"):
        domain, restart = read_checkpoint(folder / name, IDENTITY, COMM)
        assert restart.fields == pytest.approx(places_on(domain), abs=1e-14)
        assert true_measure(domain) == pytest.approx(3 * np.pi / 4, rel=1e-7)
        assert np.all((domain.curved.deviations > 0) & (domain.curved.deviations < 1e-6))
        found.append(mesh_hash(domain))
    return found


@pytest.mark.slow
@pytest.mark.mpi
@pytest.mark.parametrize(("writers", "readers"), [(3, 1), (1, 3)])
def test_master_maps_come_back_on_other_ranks(tmp_path, writers, readers):
    assert everywhere(writers, save_round, tmp_path) == everywhere(readers, load_round, tmp_path)


def save_past_a_limit(folder):
    save(folder)
    files = sorted((folder / "cube").iterdir()) if COMM.rank == 0 else None
    domain = box((0, 0), (1, 1), 20)
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    # The disk fills up under one rank alone.
    if COMM.rank == 1:
        resource.setrlimit(resource.RLIMIT_FSIZE, (5000, limits[1]))
    with pytest.raises(OSError) as failure:
        write_checkpoint(folder / "cube", IDENTITY, domain, state_on(domain))
    resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    return str(failure.value), load(folder)["cube"][0], COMM.bcast(files)


def test_a_failed_write_fails_everywhere_and_keeps_the_last_checkpoint(tmp_path):
    message, kept, files = everywhere(2, save_past_a_limit, tmp_path)
    assert "could not be written" in message and "The last checkpoint is kept" in message
    assert kept == mesh_hash(box(*BOXES["cube"]))
    assert sorted((tmp_path / "cube").iterdir()) == files


@pytest.fixture
def stored(tmp_path):
    folder = shutil.copytree(STORED, tmp_path / "checkpoint")
    manifest = json.loads((folder / "manifest.json").read_text())
    return folder, {key: manifest[key] for key in IDENTITY}


def test_a_stored_checkpoint_of_format_1_opens(stored):
    domain, restart = read_checkpoint(*stored, COMM)
    assert mesh_hash(domain) == mesh_hash(box((0, 0), (1, 1), 3)) == stored[1]["mesh"]
    assert [step["cells"] for step in restart.history] == [18]
    assert restart.fields.shape[:2] == (18, 3) and restart.marked.any()


def test_no_checkpoint_is_no_error(tmp_path):
    assert read_checkpoint(tmp_path / "checkpoint", IDENTITY, COMM) is None


@pytest.mark.parametrize(
    ("pattern", "change", "words"),
    [
        ("part-*", lambda data: data[:-8], "damaged"),
        ("part-*", lambda data: data[:9] + b"?" + data[10:], "not as it was written"),
        ("manifest.json", lambda data: data[:50], "damaged"),
        ("manifest.json", lambda data: data.replace(b'"format": 1', b'"format": 4'), "has format 4"),
        ("manifest.json", lambda data: data.replace(b'"mesh": "', b'"mesh": "0'), "the first mesh differs"),
    ],
)
def test_a_changed_checkpoint_is_refused(stored, pattern, change, words):
    path = next(stored[0].glob(pattern))
    path.write_bytes(change(path.read_bytes()))
    with pytest.raises(InputError, match=words):
        read_checkpoint(*stored, COMM)
