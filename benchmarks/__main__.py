"""Runs the benchmarks, and writes their tables and plots into the docs and benchmarks/README.md.

    ./run python -m benchmarks [STUDY ...] [--quick]

Run it on an idle machine. With --quick the sizes are tiny and the pages are left alone.
"""

import argparse
import importlib
import tempfile
from pathlib import Path

from benchmarks.harness import ROOT, replace_block

STUDIES = [
    "time_to_error",
    "hand_tuned",
    "hp",
    "uniform",
    "parts",
    "jobs",
    "curved_cost",
    "thin",
    "rates",
    "audit",
    "step_cost",
    "iterations",
    "step_iterations",
    "auto",
    "block_matrix",
    "growth",
    "speedup",
    "largest",
    "start_up",
    "goal",
    "ranks",
    "paper_at_scale",
    "hot_spots",
    "fillets",
]
# These explain the code's own costs. The others are for a user who sizes a job or picks a tool.
FOR_DEVELOPERS = {"curved_cost", "thin", "rates", "step_cost", "iterations", "auto", "block_matrix", "start_up"}
OF_POINTS = {"hot_spots", "fillets"}


def page_of(study: str) -> Path:
    if study in OF_POINTS:
        return ROOT / "docs/points.md"
    if study == "paper_at_scale":
        return ROOT / "docs/paper-results.md"
    return ROOT / ("benchmarks/README.md" if study in FOR_DEVELOPERS else "docs/performance.md")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("studies", nargs="*", choices=STUDIES, metavar="STUDY", help=", ".join(STUDIES))
    parser.add_argument("--quick", action="store_true")
    options = parser.parse_args()
    for name in options.studies or STUDIES:
        study = importlib.import_module(f"benchmarks.{name}").study
        with tempfile.TemporaryDirectory() as scratch:
            text = study(options.quick, Path(scratch) if options.quick else ROOT / "docs" / "images")
        print(f"\n{name}\n\n{text}\n", flush=True)
        if not options.quick:
            replace_block(page_of(name), name, text)


if __name__ == "__main__":
    main()
