"""Recompute the tables and redraw the figures of five papers. Exits with 1 if a value is off."""

import argparse
import sys
import time
from pathlib import Path

from reproduction import allen_burgin, hernandez, jacquez_oneill, kendall, nasell
from reproduction.report import LEGEND, Report

PAPERS = {
    "kendall": kendall.reproduce,
    "hernandez": hernandez.reproduce,
    "allen-burgin": allen_burgin.reproduce,
    "jacquez-oneill": jacquez_oneill.reproduce,
    "nasell": nasell.reproduce,
}


def main(arguments: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("papers", nargs="*", help=f"any of {', '.join(PAPERS)}; all by default")
    parser.add_argument(
        "--output", type=Path, default=Path("reproduced"), help="the folder for figures and tables"
    )
    parser.add_argument("--seed", type=int, default=1, help="for the simulations; any one passes")
    options = parser.parse_args(arguments)
    if unknown := [name for name in options.papers if name not in PAPERS]:
        parser.error(f"no paper is called {unknown[0]!r}; choose from {', '.join(PAPERS)}")
    try:
        options.output.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        parser.error(f"cannot make the folder {options.output}: {error.strerror}")

    print(LEGEND)
    checks, failures = 0, []
    for name in options.papers or PAPERS:
        report, start = Report(name, options.output, options.seed), time.process_time()
        PAPERS[name](report)
        print(f"\n{name}: {report.checks} checks in {time.process_time() - start:.0f} CPU-seconds")
        checks += report.checks
        failures += report.failures
    print(f"\n{checks} checks, {len(failures)} off. Figures and tables are in {options.output}.")
    for failure in failures:
        print(f"OFF {failure}")
    return 1 if failures else 0


if __name__ == "__main__":
    sys.exit(main())
