"""The estimator and `validate` at flagship sizes, beside their peers, on simulated runs.

python benchmarks/scale.py [triples] [clicks] [validate] [long] [wide] [--keep FOLDER]
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from itertools import combinations
from pathlib import Path

import numpy as np
import pandas as pd
from timing import duration, print_table, seconds

import gbsvalidate as gv

# Borealis's 0.58 photons a mode with 37 % of counts non-zero, and Jiuzhang's 47 % of clicks.
BOREALIS = {"modes": 216, "sources": 216, "squeezing": 1.07, "transmission": 0.35}
RUNS = {
    "counts": BOREALIS | {"shots": 10**6},
    "long": BOREALIS | {"shots": 10**7},
    "clicks": {"modes": 144, "sources": 50, "squeezing": 1.55, "transmission": 0.5}
    | {"shots": 10**6, "detector": "threshold"},
    "wide": BOREALIS | {"modes": 2000, "sources": 1000, "shots": 10**5},
}


def run_of(name: str, folder: Path) -> Path:
    if not (folder / name).exists():
        gv.simulate(folder / name, hypothesis="squashed", **RUNS[name])
    return folder / name


def blas_triples(counts: np.ndarray) -> np.ndarray:
    """Every third moment about the means. Each mode's product spans only the modes after it."""
    shots, modes = counts.shape
    means, sums = counts.mean(axis=0), np.zeros((modes, modes, modes))
    for start in range(0, shots, 1024):  # in chunks that stay in the cache, which is faster
        centred = np.ascontiguousarray((counts[start : start + 1024] - means).T)
        for mode in range(modes - 2):
            later = centred[mode + 1 :]
            sums[mode, mode + 1 :, mode + 1 :] += (later * centred[mode]) @ later.T
    return sums * shots / ((shots - 1) * (shots - 2))


def all_triples(name: str, folder: Path, target: str) -> list[str]:
    table = pd.read_parquet(run_of(name, folder) / "samples.parquet")
    counts = np.ascontiguousarray(table.to_numpy(np.uint8))
    triples = np.array(list(combinations(range(counts.shape[1]), 3)))
    ours = gv.sample_cumulants(counts, triples).measured
    elapsed = seconds(lambda: gv.sample_cumulants(counts, triples), budget=5)
    start = time.perf_counter()
    theirs = blas_triples(counts)
    peer = time.perf_counter() - start
    np.testing.assert_allclose(ours, theirs[tuple(triples.T)], rtol=1e-7, atol=1e-12)
    work = f"all {len(triples):,} triples of {counts.shape[1]} modes, 10⁶ shots of {name}"
    return [work, duration(elapsed), duration(peer), f"{peer / elapsed:.1f}× faster", target]


def measured(*command: object) -> tuple[float, float]:
    """The seconds and peak GiB of a new process. A small go-between keeps ours out of the peak."""
    runner = (
        "import resource, subprocess, sys, time; start = time.perf_counter();"
        "status = subprocess.run(sys.argv[1:], stdout=subprocess.DEVNULL).returncode;"
        "assert status in (0, 1, 3), status;"
        "print(time.perf_counter() - start, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"
    )
    output = subprocess.check_output([sys.executable, "-c", runner, *map(os.fspath, command)])
    elapsed, kibibytes = map(float, output.split())
    return elapsed, kibibytes / 2**20


def validate(name: str, folder: Path) -> tuple[float, float]:
    command = "-m", "gbsvalidate", "validate", run_of(name, folder), "--out", folder / "report"
    return measured(sys.executable, *command)


def rows(wanted: list[str], folder: Path) -> Iterator[list[str]]:
    if "triples" in wanted:
        yield all_triples("counts", folder, "≥ 4×")
    if "clicks" in wanted:
        yield all_triples("clicks", folder, "≥ 20×")
    if "validate" in wanted or "long" in wanted:
        elapsed, peak = min(validate("counts", folder) for _ in range(3))
        shots = folder / "counts" / "samples.parquet"
        peer = seconds(lambda: np.cov(pd.read_parquet(shots).to_numpy(), rowvar=False), budget=6)
        work, ratio = "`validate`, 216 modes, 10⁶ shots", f"{elapsed / peer:.1f}× the time"
        yield [work, duration(elapsed), duration(peer), ratio, "≤ 8×"]
        yield ["its peak memory", f"{peak:.2f} GiB", "", "", "≤ 1.5 GiB"]
    if "long" in wanted:
        longer, higher = validate("long", folder)
        yield ["the same, 10⁷ shots", duration(longer), "", f"{longer / elapsed:.1f}× 10⁶", "≤ 11×"]
        yield ["its peak memory", f"{higher:.2f} GiB", "", f"{higher / peak:.2f}× 10⁶", "≤ 1.25×"]
    if "wide" in wanted:
        elapsed, peak = validate("wide", folder)
        work = "`validate`, 2,000 modes, 10⁵ shots"
        yield [work, f"{duration(elapsed)}, {peak:.2f} GiB", "", "", "≤ 4 GiB"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("rows", nargs="*", default=["triples", "clicks", "long", "wide"])
    parser.add_argument("--keep", type=Path, help="a folder that keeps the simulated runs")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        results = rows(arguments.rows, arguments.keep or Path(scratch))
        print_table(["work", "gbsvalidate", "peer", "ratio", "target"], results)


if __name__ == "__main__":
    main()
