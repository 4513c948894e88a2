"""Independent pieces of work, on threads or on a cluster, with an estimate and a checkpoint."""

import io
import sqlite3
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, cast

import numpy as np

from gbsvalidate.estimate.blocks import Job
from gbsvalidate.estimate.workers import Workers, slots_of, threads
from gbsvalidate.support.errors import InputError
from gbsvalidate.support.phrases import duration
from gbsvalidate.support.progress import Progress
from gbsvalidate.support.threads import serial_blas, thread_map

# Ctrl-C waits for the tasks in the pool. A longer one gets the threads to itself instead.
_LONGEST_IN_A_POOL = 4.0
_SECONDS_TO_TRUST_THE_CLOCK = 5.0


@dataclass(frozen=True, eq=False)
class Task:
    """`work` takes one core about `seconds`. A `key` names all that its result depends on."""

    work: Callable[[], np.ndarray]
    seconds: float
    key: bytes | None = None

    # To a cluster, a task is a `Job` of one block.
    blocks = 1

    def run(self, span: range) -> list[np.ndarray]:
        with serial_blas():
            return [self.work()]


class Checkpoint:
    """The results of finished tasks, in an SQLite file that no interruption leaves broken."""

    def __init__(self, path: Path) -> None:
        self._path = path

    @contextmanager
    def _opened(self) -> Iterator[sqlite3.Connection]:
        try:
            self._path.parent.mkdir(parents=True, exist_ok=True)
            with closing(sqlite3.connect(self._path, timeout=60)) as database, database:
                database.execute("create table if not exists done (key blob primary key, npy blob)")
                yield database
        except (OSError, sqlite3.Error) as error:
            raise InputError(
                f"{self._path}: cannot keep finished work there ({error}). Delete that file if it "
                "exists, or choose another output folder."
            ) from None

    def recall(self, tasks: Sequence[Task]) -> list[np.ndarray | None]:
        if not self._path.exists():
            return [None] * len(tasks)
        with self._opened() as database:
            query = "select npy from done where key = ?"
            rows = [database.execute(query, [task.key]).fetchone() for task in tasks]
        return [None if row is None else np.load(io.BytesIO(row[0])) for row in rows]

    def keep(self, key: bytes, result: np.ndarray) -> None:
        np.save(npy := io.BytesIO(), result)
        with self._opened() as database:
            database.execute("insert or replace into done values (?, ?)", [key, npy.getvalue()])


@dataclass(frozen=True)
class Runner:
    workers: Workers
    progress: Progress
    checkpoint: Checkpoint | None = None

    @property
    def cores(self) -> int:
        return slots_of(self.workers)

    def run(self, stage: str, tasks: Sequence[Task]) -> list[np.ndarray]:
        """The result of each task, in order."""
        results: list[Any] = (
            self.checkpoint.recall(tasks) if self.checkpoint else [None] * len(tasks)
        )
        waiting = [place for place, result in enumerate(results) if result is None]
        if not waiting:
            return results
        whole, resumed = sum(task.seconds for task in tasks), len(waiting) < len(tasks)
        left = at_start = sum(tasks[place].seconds for place in waiting)
        start, pace, lock = time.monotonic(), 1 / self.cores, threading.Lock()

        def tell() -> None:
            elapsed, done = time.monotonic() - start, at_start - left
            known = done > _SECONDS_TO_TRUST_THE_CLOCK or done > left
            remaining = duration(left * (elapsed / done if known else pace))
            self.progress(
                f"{stage}{', resumed' * resumed}: about {remaining} left", 1 - left / whole
            )

        def finish(place: int, result: np.ndarray) -> None:
            nonlocal left
            with lock:
                results[place], left = result, left - tasks[place].seconds
                if self.checkpoint and (key := tasks[place].key):
                    self.checkpoint.keep(key, result)
                tell()

        tell()
        if self.workers is threads:
            short = [place for place in waiting if tasks[place].seconds <= _LONGEST_IN_A_POOL]
            thread_map(lambda place: finish(place, tasks[place].work()), short)
            for place in sorted({*waiting} - {*short}):
                finish(place, tasks[place].work())
        else:
            outcomes = self.workers((cast(Job, tasks[place]) for place in waiting), lambda _: None)
            for place, (result,) in zip(waiting, outcomes, strict=True):
                finish(place, result)
        return results

    def run_each(self, stage: str, groups: dict[Any, list[Task]]) -> dict[Any, list[np.ndarray]]:
        """The same for several lists of tasks at once."""
        results = iter(self.run(stage, [task for tasks in groups.values() for task in tasks]))
        return {name: [next(results) for _ in tasks] for name, tasks in groups.items()}
