"""Two passes over the shots: a census of their totals, then a pick of patterns by total alone.

A system is the first so many modes.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from gbsvalidate.estimate.blocks import Job, Record, block_bounds, capped
from gbsvalidate.estimate.summaries import Tally
from gbsvalidate.estimate.workers import Workers
from gbsvalidate.model.detectors import Detector
from gbsvalidate.model.totals import Groups
from gbsvalidate.support.progress import Progress


@dataclass(frozen=True, eq=False)
class Census:
    sums: np.ndarray
    """Of each mode's counts."""
    totals: dict[int, np.ndarray]
    """For each size of system, the number of shots with each total."""
    grouped: Tally
    overflow: tuple[int, int] | None
    """A mode and its largest count, if that is above the detector's ceiling."""


class Quota(NamedTuple):
    """So many `shots`, of the `available` ones that have `total` counts in the first `modes`."""

    modes: int
    total: int
    shots: int
    available: int


class Picked(NamedTuple):
    """Where some shots stand in the record, and a row of counts for each."""

    places: np.ndarray
    patterns: np.ndarray


def distinct_rows(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct rows of non-negative integers, and which of them each row is."""
    sizes = rows.max(axis=0, initial=0).astype(int) + 1
    if np.log2(sizes).sum() < 62:
        keys = rows @ np.cumprod(np.append(1, sizes[:-1]))
    else:
        keys = np.ascontiguousarray(rows).view(f"V{rows.itemsize * rows.shape[1]}").ravel()
    _, first, which = np.unique(keys, return_index=True, return_inverse=True)
    return rows[first], which


def merged(tallies: Sequence[Tally]) -> Tally:
    cells, which = distinct_rows(np.hstack([cells for cells, _ in tallies]).T)
    shots = np.bincount(which, np.concatenate([shots for _, shots in tallies]))
    return cells.T, shots.astype(np.int64)


def _totals(piece: np.ndarray, sizes: Sequence[int]) -> dict[int, np.ndarray]:
    totals, running, start = {}, np.zeros(piece.shape[1], np.int32), 0
    for size in sorted(set(sizes)):
        totals[size] = running = running + piece[start:size].sum(axis=0, dtype=np.int32)
        start = size
    return totals


def _combined(parts: Sequence[Census]) -> Census:
    totals = {}
    for size in parts[0].totals:
        totals[size] = np.zeros(max(len(part.totals[size]) for part in parts), np.int64)
        for part in parts:
            totals[size][: len(part.totals[size])] += part.totals[size]
    overflow = next(filter(None, (part.overflow for part in parts)), None)
    sums = np.sum([part.sums for part in parts], axis=0)
    return Census(sums, totals, merged([part.grouped for part in parts]), overflow)


def _census_of_tally(
    detector: Detector,
    sizes: Sequence[int],
    groups: Groups,
    recorded: np.ndarray,
    shots: np.ndarray | None = None,
) -> Census:
    """Of patterns, (modes, any), that stand for so many `shots` each, or else for one."""
    piece, overflow = capped(recorded, detector), None
    if piece is not recorded:
        overflow = int(recorded.max(axis=1).argmax()), int(recorded.max())
    totals = {
        size: np.bincount(t, shots).astype(np.int64) for size, t in _totals(piece, sizes).items()
    }
    cells = np.array([piece[group].sum(axis=0, dtype=np.int32) for group in groups])
    grouped = merged([(cells, np.ones(piece.shape[1]) if shots is None else shots)])
    sums = piece.sum(axis=1, dtype=np.int64) if shots is None else piece @ shots
    return Census(sums, totals, grouped, overflow)


def _census_of_block(
    detector: Detector, sizes: Sequence[int], groups: Groups, _: int, pieces: Iterator[np.ndarray]
) -> Census:
    return _combined([_census_of_tally(detector, sizes, groups, piece) for piece in pieces])


def take_census(
    record: Record,
    detector: Detector,
    sizes: Sequence[int],
    groups: Groups,
    workers: Workers,
    progress: Progress,
) -> Census:
    shared = detector, sizes, groups
    job = Job(record, partial(_census_of_block, *shared), partial(_census_of_tally, *shared))
    (blocks,) = workers([job], partial(progress, "Reading shots"))
    return _combined(blocks)


def _pick_in_block(
    detector: Detector, quotas: Sequence[Quota], _: int, pieces: Iterator[np.ndarray]
) -> list[Picked]:
    """Every so-many-th shot of each quota: over all blocks, no fewer than it asks for."""
    found: list[list[Picked]] = [[] for _ in quotas]
    seen, start = [0] * len(quotas), 0
    for recorded in pieces:
        piece = capped(recorded, detector)
        totals = _totals(piece, [quota.modes for quota in quotas])
        for index, quota in enumerate(quotas):
            matches, stride = (
                np.flatnonzero(totals[quota.modes] == quota.total),
                quota.available // quota.shots,
            )
            chosen = matches[-seen[index] % stride :: stride]
            found[index].append(Picked(start + chosen, piece[: quota.modes, chosen].T))
            seen[index] += len(matches)
        start += piece.shape[1]
    return [Picked(*map(np.concatenate, zip(*parts, strict=True))) for parts in found]


def _pick_in_tally(
    detector: Detector, quotas: Sequence[Quota], recorded: np.ndarray, shots: np.ndarray
) -> list[Picked]:
    """As many shots as `_pick_in_block` takes, but at random, since a tally has no order."""
    piece, ends = capped(recorded, detector), np.cumsum(shots)
    totals, picks = _totals(piece, [quota.modes for quota in quotas]), []
    rng = np.random.default_rng(shots[:64].tolist())
    for quota in quotas:
        rows = np.flatnonzero(totals[quota.modes] == quota.total)
        running, count = np.cumsum(shots[rows]), int(shots[rows].sum())
        wanted = -(-count // (quota.available // quota.shots))
        ranks = rng.choice(count, wanted, replace=False)
        chosen = running.searchsorted(ranks, side="right")
        places = ends[rows[chosen]] - running[chosen] + ranks
        picks.append(Picked(places, piece[: quota.modes, rows[chosen]].T))
    return picks


def pick_patterns(
    record: Record,
    detector: Detector,
    quotas: Sequence[Quota],
    workers: Workers,
    progress: Progress,
) -> list[Picked]:
    """For each quota, shots spread evenly over the record. Their patterns have no say in it."""
    if not quotas:
        return []
    shared = detector, quotas
    job = Job(record, partial(_pick_in_block, *shared), partial(_pick_in_tally, *shared))
    (blocks,) = workers([job], partial(progress, "Picking shots"))
    starts, picks = block_bounds(record.count)[:-1], []
    for quota, parts in zip(quotas, zip(*blocks, strict=True), strict=True):
        places = np.concatenate([start + p.places for start, p in zip(starts, parts, strict=True)])
        kept = (2 * np.arange(quota.shots) + 1) * len(places) // (2 * quota.shots)
        picks.append(Picked(places[kept], np.concatenate([p.patterns for p in parts])[kept]))
    return picks
