"""The cut of a record into blocks. It depends on the number of shots alone."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, Protocol

import numpy as np

from gbsvalidate.kernels.products import BIT_CHUNK, CHUNK
from gbsvalidate.model.detectors import Detector
from gbsvalidate.model.totals import BATCHES

# The batches of a sampled prediction are subtracted from the blocks one for one.
BLOCKS = BATCHES
_PIECE_COUNTS = 2**23


class Record(Protocol):
    """Shots in time order, read as (modes, n) batches of unsigned integers."""

    @property
    def count(self) -> int: ...

    @property
    def modes(self) -> int: ...

    def read(self, start: int, stop: int) -> Iterator[np.ndarray]: ...


def block_bounds(shots: int) -> np.ndarray:
    blocks = min(BLOCKS, shots)
    return np.arange(blocks + 1) * shots // blocks


@dataclass(frozen=True)
class Job:
    """Work on each block of a record. `of_block` gets the block's size and its pieces in order."""

    record: Record
    of_block: Callable[[int, Iterator[np.ndarray]], Any]

    @property
    def blocks(self) -> int:
        return min(BLOCKS, self.record.count)

    def run(self, span: range, tick: Callable[[int], None] = lambda shots: None) -> list[Any]:
        """The outcomes for a span of blocks. `tick` hears of each piece, and may raise to stop."""
        bounds = block_bounds(self.record.count)[span.start : span.stop + 1].tolist()
        stream = _Stream(self.record.read(bounds[0], bounds[-1]))
        step = min(BIT_CHUNK, max(1, _PIECE_COUNTS // self.record.modes // CHUNK) * CHUNK)

        def pieces(size: int) -> Iterator[np.ndarray]:
            for start in range(0, size, step):
                yield stream.take(shots := min(step, size - start))
                tick(shots)

        return [self.of_block(b - a, pieces(b - a)) for a, b in pairwise(bounds)]


def capped(counts: np.ndarray, detector: Detector) -> np.ndarray:
    """`counts` with those above the detector's ceiling read as the ceiling."""
    if detector.ceiling >= np.iinfo(counts.dtype).max or counts.max() <= detector.ceiling:
        return counts
    return np.minimum(counts, detector.ceiling)


def first_shots(record: Record, count: int) -> np.ndarray:
    count = min(count, record.count)
    return _Stream(record.read(0, count)).take(count)


class _Stream:
    """Cuts batches anew, so that files and row groups leave no trace in the sums."""

    def __init__(self, batches: Iterator[np.ndarray]) -> None:
        self._batches, self._held = batches, np.empty((0, 0), np.uint8)

    def take(self, shots: int) -> np.ndarray:
        taken = []
        while shots:
            if not self._held.size:
                self._held = next(self._batches)
            taken.append(self._held[:, :shots])
            self._held = self._held[:, shots:]
            shots -= taken[-1].shape[1]
        return np.ascontiguousarray(np.hstack(taken) if len(taken) > 1 else taken[0])
