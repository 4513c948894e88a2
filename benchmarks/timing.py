"""Timing and tabulating, shared by the benchmarks."""

import os
import platform
import time
from collections.abc import Callable, Iterable, Sequence
from typing import Any


def seconds(work: Callable[[], object], *, budget: float = 2.0) -> float:
    """The best time of `work`, repeated for about `budget` seconds. Warm it up first."""
    best, deadline = float("inf"), time.perf_counter() + budget
    while True:
        start = time.perf_counter()
        work()
        end = time.perf_counter()
        best = min(best, end - start)
        if end > deadline:
            return best


def timed(work: Callable[[], Any]) -> tuple[Any, float]:
    """The result of `work` and its best time. Slow work runs only once."""
    start = time.perf_counter()
    result = work()
    first = time.perf_counter() - start
    return result, first if first > 1 else min(first, seconds(work, budget=0.3))


def duration(elapsed: float) -> str:
    for scale, unit in ((1, "s"), (1e-3, "ms"), (1e-6, "µs")):
        if elapsed >= scale:
            return f"{elapsed / scale:.3g} {unit}"
    return f"{elapsed * 1e9:.3g} ns"


def print_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Print a Markdown table, each row as soon as it is known."""
    print(f"{platform.machine()}, {os.cpu_count()} cores, Python {platform.python_version()}\n")
    print(f"| {' | '.join(header)} |\n|{' --- |' * len(header)}", flush=True)
    for row in rows:
        print(f"| {' | '.join(map(str, row))} |", flush=True)
