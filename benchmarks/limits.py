"""`validate` at the edge of each stated limit, on simulated runs, under a cap on its memory.

python benchmarks/limits.py [modes] [order] [tuples] [count] [shots] [--keep FOLDER]
"""

import argparse
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from scale import JIUZHANG_4, ROOT, Checkout
from timing import print_table

import gbsvalidate as gv
from gbsvalidate.support.limits import MAX_COUNT, MAX_MODES, MAX_ORDER, MIN_SHOTS

CAP = 4  # GiB

# For each limit: what is run, the keys of `simulate`, and the options of `validate`.
EDGES = {
    "modes": (
        f"{MAX_MODES:,} click detectors, 1,024 sources, 2,000 shots",
        JIUZHANG_4 | {"modes": MAX_MODES, "shots": 2000},
        [],
    ),
    "order": (
        f"order {MAX_ORDER}, 16 modes, 20,000 shots",
        {"modes": 16, "shots": 20_000},
        ["--order", MAX_ORDER],
    ),
    "tuples": (
        "all 5.1 million tuples of 312 modes to order 3, 2,000 shots",
        {"modes": 312, "sources": 32, "squeezing": 1.5, "shots": 2000},
        ["--order", 3, "--tuples", "all"],
    ),
    "count": (f"a count of {MAX_COUNT:,} in every mode of a shot", {"shots": 20_000}, []),
    "shots": (f"{MIN_SHOTS} shots", {"shots": MIN_SHOTS}, []),
}


def rows(wanted: list[str], checkout: Checkout, kept: Path) -> Iterator[list[object]]:
    for name in wanted:
        (work, keys, options), run = EDGES[name], kept / f"edge-{name}"
        if not (run / "run.toml").exists():
            gv.simulate(run, hypothesis="squashed", **keys)
        if name == "count":
            counts = np.random.default_rng(0).poisson(0.2, (keys["shots"], 8))
            counts[0] = MAX_COUNT
            np.save(shots := checkout.scratch / "bright.npy", counts)
            options = ["--samples", shots]
        yield [name, work, checkout.command("validate", run, *options, cap=CAP)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("rows", nargs="*", default=list(EDGES))
    parser.add_argument("--keep", type=Path, help="a folder that keeps the simulated runs")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        kept = Path(arguments.keep or scratch).resolve()
        results = rows(arguments.rows, Checkout(ROOT, Path(scratch)), kept)
        print_table(["limit", "run", f"cost, within {CAP} GiB"], results)


if __name__ == "__main__":
    main()
