"""Block sums of recorded shots, in tiles of tuples that bound the memory."""

from collections import deque
from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np

from gbsvalidate.estimate.block_sums import BlockSums
from gbsvalidate.estimate.blocks import Job, Record, block_sizes, capped, first_shots
from gbsvalidate.estimate.products import Pattern, Products, centres, plan_products
from gbsvalidate.estimate.workers import Workers, threads
from gbsvalidate.kernels.products import CHUNK
from gbsvalidate.model.detectors import Detector
from gbsvalidate.support.progress import Progress, silent

# A tile is one pass over the shots. Its sums take 512 bytes a product.
TILE_PRODUCTS = 2**18

Share = tuple[int, np.ndarray]
"""The number of a set of tuples, and those of them that lie in one tile."""


def sum_shots(
    record: Record,
    tuple_sets: Sequence[np.ndarray],
    *,
    detector: Detector,
    workers: Workers = threads,
    progress: Progress = silent,
) -> Iterator[tuple[int, BlockSums]]:
    """Yield the sums of each set in order, in one or more tiles, with the set's number."""
    offsets = centres(capped(first_shots(record, CHUNK), detector).mean(axis=1))
    sizes = block_sizes(record)
    waiting: deque[tuple[list[Share], list[list[Pattern]]]] = deque()
    done, total = 0, sum(map(len, tuple_sets))

    def jobs() -> Iterator[Job]:
        for shares, products, found in _tiles(tuple_sets, offsets):
            waiting.append((shares, found))
            yield Job(
                record,
                partial(_sum_block, products, detector),
                partial(_sum_tally, products, detector),
            )

    def advance(fraction: float) -> None:
        in_tile = sum(len(tuples) for _, tuples in waiting[0][0])
        progress("Estimating cumulants", (done + fraction * in_tile) / total)

    for outcomes in workers(jobs(), advance):
        sums = np.empty((len(outcomes), len(outcomes[0])))
        while outcomes:  # frees each block as it is copied
            block = outcomes.pop()
            sums[len(outcomes)] = block
        for (number, tuples), found in zip(*waiting.popleft(), strict=True):
            yield number, BlockSums(tuples, found, sums, sizes, offsets)
            done += len(tuples)
        del sums


def _sum_block(
    products: Products, detector: Detector, size: int, pieces: Iterator[np.ndarray]
) -> np.ndarray:
    sums = products.zeros()
    for piece in pieces:
        products.add_counts(capped(piece, detector), sums)
    return sums


def _sum_tally(
    products: Products, detector: Detector, patterns: np.ndarray, shots: np.ndarray
) -> np.ndarray:
    sums = products.zeros()
    products.add_plainly(capped(patterns, detector), sums, shots)
    return sums


def _tiles(
    tuple_sets: Sequence[np.ndarray], offsets: np.ndarray
) -> Iterator[tuple[list[Share], Products, list[list[Pattern]]]]:
    shares: list[Share] = []
    room = TILE_PRODUCTS
    for number, tuples in enumerate(tuple_sets):
        cost = 1 << max(0, tuples.shape[1] - 3)
        while len(tuples):
            if room < cost:
                yield from _planned(shares, offsets)
                shares, room = [], TILE_PRODUCTS
            shares.append((number, tuples[: room // cost]))
            tuples, room = tuples[room // cost :], room - cost * len(shares[-1][1])
    if shares:
        yield from _planned(shares, offsets)


def _planned(
    shares: list[Share], offsets: np.ndarray
) -> Iterator[tuple[list[Share], Products, list[list[Pattern]]]]:
    """Tuples of many modes share few products. A tile that proves too large is halved."""
    products, found = plan_products([tuples for _, tuples in shares], offsets)
    if len(products.leaves) <= 1.5 * TILE_PRODUCTS:
        yield shares, products, found
        return
    if len(shares) == 1:
        shares = [(shares[0][0], half) for half in np.array_split(shares[0][1], 2)]
    yield from _planned(shares[: len(shares) // 2], offsets)
    yield from _planned(shares[len(shares) // 2 :], offsets)
