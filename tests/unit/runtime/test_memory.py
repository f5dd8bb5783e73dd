"""The limits on memory, read from a made-up /proc and /sys/fs/cgroup."""

import pytest
from mpi4py import MPI

from hypercircle.adapt.memory_limit import MemoryLimit
from hypercircle.runtime import memory
from hypercircle.runtime.memory import MemoryWatch, Usage

GB = 2**30
V2 = {
    "proc/self/cgroup": "0::/job/step\n",
    "cgroup/job/step/memory.max": "max\n",
    "cgroup/job/memory.max": 6 * GB,
    "cgroup/job/memory.current": 4 * GB,
    "cgroup/job/memory.stat": f"anon {GB}\nactive_file {GB}\ninactive_file {GB}\n",
}
# As in a container, which sees its own cgroup at the root.
V1 = {
    "proc/self/cgroup": "5:cpu,cpuacct:/docker/one\n4:memory:/docker/one\n",
    "cgroup/memory/memory.limit_in_bytes": 3 * GB,
    "cgroup/memory/memory.usage_in_bytes": 2 * GB,
    "cgroup/memory/memory.stat": f"total_inactive_file {GB}\n",
}


def status(resident, peak):
    return "".join(f"{name}:\t{int(size * 2**20)} kB\n" for name, size in (("VmRSS", resident), ("VmHWM", peak)))


@pytest.fixture
def write(tmp_path, monkeypatch):
    def write(files):
        for name, text in files.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(str(text))

    monkeypatch.setattr(memory, "PROC", tmp_path / "proc")
    monkeypatch.setattr(memory, "CGROUPS", tmp_path / "cgroup")
    for name in ("SLURM_MEM_PER_NODE", "SLURM_MEM_PER_CPU"):
        monkeypatch.delenv(name, raising=False)
    return write


@pytest.mark.parametrize(
    ("files", "variables", "limit", "gigabytes"),
    [
        ({}, {}, "machine", 9),
        (V2, {}, "cgroup", 5),
        (V1, {}, "cgroup", 3),
        (V2, {"SLURM_MEM_PER_NODE": "4096"}, "job", 4),
        ({}, {"SLURM_MEM_PER_CPU": "1024", "SLURM_CPUS_ON_NODE": "2"}, "job", 2),
        ({}, {"SLURM_MEM_PER_NODE": "0"}, "machine", 9),
    ],
)
def test_the_tightest_limit_counts(write, monkeypatch, files, variables, limit, gigabytes):
    write({"proc/self/status": status(1, 1), "proc/meminfo": f"MemAvailable: {8 * 2**20} kB\n", **files})
    for name, value in variables.items():
        monkeypatch.setenv(name, value)
    need = MemoryWatch(MPI.COMM_SELF).need(Usage(GB, 0), growth=2.5)
    assert limit in need.limit and need.allowed == gigabytes * GB
    assert need.total == pytest.approx(4 * GB) and need.share == pytest.approx(3 / (gigabytes - 1))


@pytest.mark.parametrize(("earlier_peak", "peak", "taken"), [(1, 4, 3), (9, 9, 1.5)])
def test_an_earlier_peak_of_the_process_is_not_laid_to_a_step(write, earlier_peak, peak, taken):
    write({"proc/self/status": status(1, earlier_peak)})
    watch = MemoryWatch(MPI.COMM_SELF)
    write({"proc/self/status": status(2, peak)})
    assert watch.taken().resident == taken * GB


@pytest.mark.parametrize(
    ("stated", "growth", "fits"), [(None, 2.4, True), (None, 2.6, False), (9, 6, True), (2, 1, False)]
)
def test_a_step_is_refused_from_where_it_would_pass_the_limit(write, stated, growth, fits):
    """The run began with 1 GB, a step took 1 more, and 2 are left."""
    write({"proc/self/status": status(1, 1), "proc/meminfo": f"MemAvailable: {2 * 2**20} kB\n"})
    limit, row = MemoryLimit(MPI.COMM_SELF, stated), {"warnings": []}
    write({"proc/self/status": status(2, 2)})
    assert limit.allows(row, growth, work=1) == limit.allows_after_restart(row, growth, work=1) == fits
    assert ("out_of_memory" in row) == bool(row["warnings"]) == (not fits)


def test_a_system_that_tells_nothing_stops_no_run(write):
    watch = MemoryWatch(MPI.COMM_SELF)
    assert watch.need(watch.taken(), growth=1e9).share == 0
