"""Runs the benchmarks, and writes their tables and plots into the performance page.

    ./run python -m benchmarks [STUDY ...] [--quick]

Run it on an idle machine. With --quick the sizes are tiny and the page is left alone.
"""

import argparse
import importlib
import tempfile
from pathlib import Path

from benchmarks.harness import ROOT, replace_block

STUDIES = ["time_to_error", "step_cost", "iterations", "growth", "speedup", "largest", "start_up", "goal", "ranks"]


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
            replace_block(ROOT / "docs" / "performance.md", name, text)


if __name__ == "__main__":
    main()
