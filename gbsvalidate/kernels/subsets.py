"""Montrealers and hafnians by a Held–Karp dynamic program over subsets of modes.

A matching, joined with the edges that tie each mode's two vertices, falls into closed walks. The
Montrealer keeps the matchings that make one walk, and the hafnian keeps all. A walk starts at its
highest mode, the anchor. For a set S of visited modes, `ends[S][u]` sums the open walks that can
step to vertex u next, and `closed[S]` sums the finished ones. A walk with loops is a closed walk
with one edge cut in two, so a second channel carries the walks that have been cut.

Nothing is subtracted, and the cost is O(ℓ²2^ℓ). Sets of one size form a layer, numbered in
colexicographic order, and only two layers are held. Vertices 2j and 2j + 1 are mode j.
"""

import numpy as np

from gbsvalidate.kernels.jit import kernel
from gbsvalidate.kernels.simd import FLOAT_LANES, combine_rows


@kernel
def binomials(size: int) -> np.ndarray:
    table = np.zeros((size + 1, size + 2), np.int64)
    for n in range(size + 1):
        table[n, 0] = 1
        for k in range(1, n + 1):
            table[n, k] = table[n - 1, k - 1] + table[n - 1, k]
    return table


@kernel
def asymmetry(matrix: np.ndarray) -> float:
    """max |A − Aᵀ| / max |A|, or NaN if an entry is not finite."""
    largest, gap = 0.0, 0.0
    for i in range(len(matrix)):
        for j in range(len(matrix)):
            entry, difference = matrix[i, j], matrix[i, j] - matrix[j, i]
            if not np.isfinite(entry):
                return np.nan
            largest = max(largest, abs(entry.real), abs(entry.imag))
            gap = max(gap, abs(difference.real), abs(difference.imag))
    return gap / largest if largest else 0.0


@kernel
def edge_table(matrix: np.ndarray) -> np.ndarray:
    """Rows 2v and 2v + 1 hold vertex v's edges times 1 and i; the last two hold the loops.

    Columns alternate real and imaginary parts, so a real sum of rows is a complex product.
    """
    size = len(matrix)
    modes = size // 2
    table = np.zeros((2 * size + 2, -(-2 * size // FLOAT_LANES) * FLOAT_LANES))
    for v in range(size + 1):
        for u in range(size):
            column = u // 2 + modes * (u % 2)
            entry = matrix[v // 2 + modes * (v % 2) if v < size else column, column]
            table[2 * v, 2 * u], table[2 * v, 2 * u + 1] = entry.real, entry.imag
            table[2 * v + 1, 2 * u], table[2 * v + 1, 2 * u + 1] = -entry.imag, entry.real
    return table


@kernel
def layer_sizes(modes: int, single_walk: bool) -> np.ndarray:
    """The number of sets in each layer. A single walk visits only sets with the last mode."""
    table = binomials(modes)
    sizes = np.ones(modes + 1, np.int64)
    for size in range(1, modes + 1):
        sizes[size] = table[modes - 1, size - 1] if single_walk else table[modes, size]
    return sizes


@kernel
def extend_walks(
    table: np.ndarray,
    channels: int,
    single_walk: bool,
    size: int,
    first: int,
    last: int,
    old_ends: np.ndarray,
    old_closed: np.ndarray,
    ends: np.ndarray,
    closed: np.ndarray,
) -> None:
    """Fill sets first..last of the layer of `size` modes from the layer before it."""
    loop_row = len(table) - 2
    modes = loop_row // 4
    choose = binomials(modes)
    ranked = size - 1 if single_walk else size
    members = np.full(size + 1, modes, np.int64)
    members[size - 1] = modes - 1
    rank = first
    for place in range(ranked - 1, -1, -1):
        mode = place
        while choose[mode + 1, place + 1] <= rank:
            mode += 1
        members[place] = mode
        rank -= choose[mode, place + 1]

    rows = np.empty(4 * size + 2, np.int64)
    weights = np.empty((2, 4 * size + 2))
    plain, cut = weights[0], weights[1]
    stepped = np.empty(table.shape[1])
    old_width, width = 4 * (modes - size + 1), 4 * (modes - size)
    for subset in range(first, last):
        anchor = members[size - 1]
        without = 0
        for place in range(1, ranked):
            without += choose[members[place], place]
        for place in range(size - 1):
            mode = members[place]
            for channel in range(channels):
                at = (without * channels + channel) * old_width + 4 * (mode - place)
                for part in range(4):
                    weights[channel, 4 * place + part] = old_ends[np.uint64(at + part)]
            for part in range(4):
                rows[4 * place + part] = 4 * mode + (part ^ 2)  # leave by the other vertex
            without += choose[mode, place + 1] - choose[members[place + 1], place + 1]

        count = 4 * size - 2
        finished = old_closed[without] if size == 1 or not single_walk else 0j
        rows[count - 2], rows[count - 1] = 4 * anchor, 4 * anchor + 1
        plain[count - 2], plain[count - 1] = finished.real, finished.imag
        if channels == 2:
            real, imaginary = 0.0, 0.0
            for term in range(count):
                loop, part = np.uint64(rows[term] // 2 * 2), np.uint64(loop_row + rows[term] % 2)
                real += plain[term] * table[part, loop]
                imaginary += plain[term] * table[part, loop + np.uint64(1)]
            rows[count], rows[count + 1] = loop_row, loop_row + 1
            cut[count - 2], cut[count - 1], cut[count], cut[count + 1] = 0.0, 0.0, real, imaginary

        total = 0j
        for channel in range(channels):
            for start in range(0, 4 * anchor + 4, FLOAT_LANES):
                if channel == 0:
                    combine_rows(table, rows, plain, count, start, stepped)
                else:
                    combine_rows(table, rows, cut, count + 2, start, stepped)
            total += complex(stepped[4 * anchor + 2], stepped[4 * anchor + 3])
            at, place = (subset * channels + channel) * width, 0
            # A visited mode is written too and then overwritten, which spares a branch.
            for mode in range(anchor):
                if mode - place == modes - size:
                    break
                for part in range(4):
                    target = np.uint64(at + 4 * (mode - place) + part)
                    ends[target] = stepped[np.uint64(4 * mode + part)]
                place += members[place] == mode
        closed[subset] = total

        place = 0
        while place < ranked - 1 and members[place] + 1 == members[place + 1]:
            members[place] = place
            place += 1
        members[place] += 1


@kernel
def layer_buffers(sizes: np.ndarray, channels: int) -> tuple[np.ndarray, np.ndarray]:
    """Room for two layers of `ends` and of `closed`, with the empty set filled in."""
    modes = len(sizes) - 1
    most_sets, most_ends = 1, 1
    for size in range(1, modes + 1):
        most_sets = max(most_sets, sizes[size])
        most_ends = max(most_ends, sizes[size] * 4 * (modes - size) * channels)
    closed = np.empty((2, most_sets), np.complex128)
    closed[0, 0] = 1
    return np.empty((2, most_ends)), closed


@kernel
def sum_walks(matrix: np.ndarray, channels: int, single_walk: bool) -> complex:
    """The whole program on one thread, for matrices too small to share out."""
    modes = len(matrix) // 2
    table, sizes = edge_table(matrix), layer_sizes(modes, single_walk)
    ends, closed = layer_buffers(sizes, channels)
    for size in range(1, modes + 1):
        old, new = 1 - size % 2, size % 2
        extend_walks(
            table, channels, single_walk, size, np.int64(0), sizes[size],
            ends[old], closed[old], ends[new], closed[new],
        )  # fmt: skip
    return closed[modes % 2, 0]
