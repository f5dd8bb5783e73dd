"""Whether the estimates at points and peaks hold, and how sharp they are, on a corpus with closed forms."""

import math
import statistics
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

from benchmarks.harness import in_fresh_processes, table

MAX_DOFS = 400_000
# An error below this share of the field's size is round-off: the mesh holds the solution, or the loads give the value.
EXACT = 1e-8
SAME_EXPONENT = 1e-3
CASES_A_PROCESS = 5


def outcome(family: str, seed: int) -> dict[str, Any]:
    """The case's `fault`, if it has one, and the figures of its last step."""
    import hypercircle as hc
    from benchmarks.hot_spot_corpus.cases import NAME, case

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", hc.HypercircleWarning)
        known = case(family, seed)
        result = hc.solve(known.problem, degree="auto", max_dofs=MAX_DOFS)
    steps = [step["quantities"][NAME] for step in result.history]
    last, has_value = steps[-1], steps[-1]["value"] is not None
    found = {"fault": None, "unknowns": result.history[-1]["unknowns"], "has_ended": "unsettled" not in last}
    if known.value is None:
        if has_value:
            found["fault"] = "has a value" if found["has_ended"] else None
        elif known.exponent is None:
            found["fault"] = "called singular" if "singular" in last else None
        elif abs(last.get("exponent", math.inf) - known.exponent) > SAME_EXPONENT:
            found["fault"] = "wrong exponent"
        return found
    if not has_value:
        return found | {"fault": "called singular"}
    holds = [step["lower"] <= known.value <= step["upper"] for step in steps if "unsettled" not in step]
    error = abs(last["value"] - known.value)
    found |= {
        "has_ended": result.status == "converged",
        "settled_steps": len(holds),
        "missed_steps": holds.count(False),
    }
    if not last["lower"] <= known.value <= last["upper"]:
        found["fault"] = "misses"
    if error > EXACT * last["typical"]:
        found["sharpness"] = (last["upper"] - last["lower"]) / 2 / error
    return found


def outcomes(family: str, seeds: list[int]) -> list[dict[str, Any]]:
    return [outcome(family, seed) for seed in seeds]


def study(quick: bool, _: Path) -> str:
    from benchmarks.hot_spot_corpus.cases import FAMILIES

    counts = {family: 1 if quick else count for family, (_, _, count) in FAMILIES.items()}
    jobs = [
        (family, list(range(count))[start : start + CASES_A_PROCESS])
        for family, count in counts.items()
        for start in range(0, count, CASES_A_PROCESS)
    ]
    # Nothing is timed, so two may run side by side.
    with ThreadPoolExecutor(2) as pool:
        parts = list(pool.map(lambda job: in_fresh_processes(1, outcomes, *job), jobs))
    by_family: dict[str, list[dict[str, Any]]] = {family: [] for family in counts}
    for (family, _seeds), part in zip(jobs, parts, strict=True):
        by_family[family] += part
    by_family["**All**"] = [found for part in parts for found in part]
    heading = ["Family", "Cases", "Ended", "Final misses", "Wrong verdicts", "Misses at any settled step"]
    heading += ["Half-width over error: median", "Least"]
    return table(heading, [_row(family, found) for family, found in by_family.items()])


def _row(family: str, found: list[dict[str, Any]]) -> list[object]:
    faults = [each["fault"] for each in found if each["fault"]]
    ratios = [each["sharpness"] for each in found if "sharpness" in each]
    missed, settled = (sum(each.get(key, 0) for each in found) for key in ("missed_steps", "settled_steps"))
    return [
        family,
        len(found),
        sum(each["has_ended"] for each in found),
        faults.count("misses"),
        len(faults) - faults.count("misses"),
        f"{missed} of {settled}" if settled else "",
        *([f"{statistics.median(ratios):.0f}", f"{min(ratios):.1f}"] if ratios else ["", ""]),
    ]
