"""Kills a run at random moments, resumes it each time on another number of ranks, and checks how it ends.

    ./run python benchmarks/kill_and_resume.py --kills 20

The case has a known solution, so the bound of every step is held against the true error. The cache of compiled forms
starts empty, so that some kills fall into a compilation.
"""

import argparse
import json
import os
import random
import signal
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path

CASE = """equation = "poisson"
[mesh]
box = [[0, 0], [1, 1]]
cells = [3, 3]
[[load]]
f = "2 * pi^2 * sin(pi * x) * sin(pi * y)"
[[boundary]]
on = "all"
value = 0
[adapt]
rtol = {rtol}
max_steps = 1000
max_dofs = 20_000_000
theta = 0.3
[exact]
u = "sin(pi * x) * sin(pi * y)"
"""


def start(folder: Path, ranks: int) -> subprocess.Popen[bytes]:
    command = [sys.executable, "-m", "hypercircle", "solve", "case.toml", "-o", "results", "--resume", "--no-report"]
    return subprocess.Popen(
        ["mpirun", "-n", str(ranks), *command],
        cwd=folder,
        env={**os.environ, "MPIR_CVAR_ENABLE_HEAVY_YIELD": "1"},
        stdin=subprocess.DEVNULL,
        stdout=subprocess.DEVNULL,
    )


def family(pid: int) -> list[int]:
    """A process and its descendants. mpirun gives each rank a process group of its own."""
    children = []
    with suppress(OSError):
        for listing in Path(f"/proc/{pid}/task").glob("*/children"):
            children += map(int, listing.read_text().split())
    return [pid, *(member for child in children for member in family(child))]


def steps_of(folder: Path) -> list[dict]:
    path = folder / "results" / "summary.json"
    return json.loads(path.read_bytes())["steps"] if path.exists() else []


def trial(folder: Path, kills: int, seed: int, rtol: float) -> dict:
    """Return the last summary."""
    dice, ranks, steps = random.Random(seed), 0, []
    for attempt in range(kills + 1):
        ranks = dice.choice([count for count in (1, 2, 3) if count != ranks])
        # Until the last run the tolerance is out of reach, so that no run ends before its kill.
        (folder / "case.toml").write_text(CASE.format(rtol=rtol if attempt == kills else 1e-9))
        job = start(folder, ranks)
        if attempt == kills:
            assert job.wait(timeout=1200) == 0, "the last run failed"
            break
        # A clock alone would kill most runs while Python starts, so two in three first finish a step.
        deadline = time.monotonic() + (600 if attempt % 3 else dice.uniform(0, 2))
        while job.poll() is None and len(steps_of(folder)) == len(steps) and time.monotonic() < deadline:
            time.sleep(0.005)
        last_step = sum(steps[-1]["seconds"].values()) if len(steps) > 1 else 0.05
        time.sleep(dice.uniform(0, 2 * last_step))
        assert job.poll() is None, f"the run ended before its kill, with status {job.returncode}"
        for pid in family(job.pid):
            with suppress(ProcessLookupError):
                os.kill(pid, signal.SIGKILL)
        job.wait()
        before, steps = steps, steps_of(folder)
        assert steps[: len(before)] == before, "finished steps were lost"
        print(f"kill {attempt + 1}: {ranks} ranks, {len(steps)} steps saved", flush=True)

    summary = json.loads((folder / "results" / "summary.json").read_bytes())
    assert summary["status"] == "converged" and summary["steps"][-1]["relative_bound"] <= rtol
    # The last saved step is solved again if it already meets the tolerance.
    assert summary["steps"][: len(steps[:-1])] == steps[:-1], "finished steps were lost"
    cells = [step["cells"] for step in summary["steps"]]
    assert cells == sorted(set(cells)), "a step was repeated"
    assert all(step["error"]["total"] <= step["bound"] * (1 + 1e-8) for step in summary["steps"] if step["guaranteed"])
    assert summary["steps"][-1]["guaranteed"]
    return summary


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--kills", type=int, default=20)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--rtol", type=float, default=1e-4)
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        os.environ["XDG_CACHE_HOME"] = scratch
        steps = trial(Path(scratch), options.kills, options.seed, options.rtol)["steps"]
    last = steps[-1]
    print(f"Converged in {len(steps)} steps: {last['dofs']} unknowns, error {last['error']['total']:.4g}", end=", ")
    print(f"bound {last['bound']:.4g}")
