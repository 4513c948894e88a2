"""Sums over shots of products of counts: the hot path of the estimator.

The products come as a prefix tree in depth-first order. Node p has `depths[p]` factors, the last
being `factors[p]`, and its children are leaves[spans[p, 0]:spans[p, 1]]: the modes that multiply it
to give the wanted sums, which lie in the same order in `sums`. Node 0 is the empty product.

Shots are taken a chunk at a time in the narrowest arithmetic that is exact for them: bits, int8
with products in int16, or float64. The sums are integers held in float64, so they are exact below
2^53 and never overflow.
"""

import numpy as np

from gbsvalidate.kernels import simd
from gbsvalidate.kernels.jit import helper, kernel, reordering_kernel
from gbsvalidate.kernels.simd import INTEGER_LANES

CHUNK = 1024
BIT_CHUNK = 16_384
_INT8_MAX, _INT16_MAX = 127, 32_767
# Rows pay once a node has this many children per vector of columns.
_CHILDREN_PER_VECTOR = 3
_CACHE_LINE = 64


def int16_ceiling(degree: int) -> int:
    """The largest count that fits int8, for which a node fits int16 and a chunk's sum int32."""
    for_node = _INT16_MAX ** (1 / max(1, degree - 1))
    return int(min(_INT8_MAX, for_node, ((2**31 - 1) // CHUNK) ** (1 / degree)))


def table(rows: int, columns: int, dtype: type, value: int = 0) -> np.ndarray:
    """A matrix whose rows are padded to whole cache lines, so that no load spans two."""
    row_bytes = -(-columns * np.dtype(dtype).itemsize // _CACHE_LINE) * _CACHE_LINE
    raw = np.empty(rows * row_bytes + _CACHE_LINE, np.uint8)
    matrix = raw[-raw.ctypes.data % _CACHE_LINE :][: rows * row_bytes].reshape(rows, row_bytes)
    matrix.view(dtype).fill(value)
    return matrix.view(dtype)


def pack_bits(counts: np.ndarray) -> np.ndarray:
    """(modes, shots) counts as (modes, words) of clicks, padded with zeros."""
    packed, step = np.packbits(counts, axis=1), 8 * simd.WORDS_AT_ONCE
    words = table(len(counts), -(-packed.shape[1] // step) * step, np.uint8)
    words[:, : packed.shape[1]] = packed
    return words.view(np.int64)


def crowded_nodes(spans: np.ndarray, leaves: np.ndarray) -> np.ndarray:
    """The nodes whose children are better served by whole rows than one by one."""
    first, last = spans.T
    vectors = (leaves[last - 1] - leaves[first]) // INTEGER_LANES
    return (last - first >= _CHILDREN_PER_VECTOR * (vectors + 6)) & (np.arange(len(spans)) > 0)


@kernel
def add_bit_products(
    words: np.ndarray,
    stack: np.ndarray,
    depths: np.ndarray,
    factors: np.ndarray,
    spans: np.ndarray,
    leaves: np.ndarray,
    sums: np.ndarray,
) -> None:
    """`stack` has a row for the product at each depth, and that of depth 0 is all ones."""
    for node in range(len(depths)):
        depth, factor = np.uint64(depths[node]), np.uint64(factors[node])
        if depth:
            for word in range(words.shape[1]):
                stack[depth, word] = stack[depth - np.uint64(1), word] & words[factor, word]
        for leaf in range(np.uint64(spans[node, 0]), np.uint64(spans[node, 1])):
            sums[leaf] += simd.count_common_bits(stack, depths[node], words, leaves[leaf])


@kernel
def narrow(
    counts: np.ndarray,
    first: int,
    offsets: np.ndarray,
    ceiling: int,
    peaks: np.ndarray,
    columns: np.ndarray,
    rows: np.ndarray,
) -> None:
    """Copy the chunk from shot `first`, less `offsets`, into int8 `columns` and `rows`.

    `peaks`, zeros at first, gets each shot's largest magnitude. A shot with one beyond `ceiling`
    becomes zeros, as does the rest of a short chunk.
    """
    shots, start = len(peaks), np.uint64(first)
    for mode in range(len(counts)):
        offset = np.int32(offsets[mode])
        for shot in range(shots):
            value = np.int32(counts[mode, start + np.uint64(shot)] - offset)
            size = np.int32(abs(value))
            peaks[shot] = size if size > peaks[shot] else peaks[shot]
            columns[mode, shot] = value
    for shot in range(CHUNK):
        if shot >= shots or peaks[shot] > ceiling:
            for mode in range(len(counts)):
                columns[mode, shot] = 0
    for strip in range(0, len(rows), 16):
        for mode in range(len(counts)):
            for shot in range(16):
                rows[np.uint64(strip + shot), mode] = columns[mode, np.uint64(strip + shot)]


@kernel
def add_int16_products(
    columns: np.ndarray,
    rows: np.ndarray,
    peak: int,
    crowded: np.ndarray,
    stack: np.ndarray,
    live: np.ndarray,
    combined: np.ndarray,
    depths: np.ndarray,
    factors: np.ndarray,
    spans: np.ndarray,
    leaves: np.ndarray,
    sums: np.ndarray,
) -> None:
    """A crowded node sums the rows of the shots where it is not zero. The others take dots.

    `stack` is as for bits. `live` and `combined` are room for `simd.combine_rows`.
    """
    for node in range(len(depths)):
        depth, first, last = depths[node], np.uint64(spans[node, 0]), np.uint64(spans[node, 1])
        if depth:
            simd.multiply_row(stack, depth, columns, factors[node])
        if crowded[node] and simd.sum_of_sizes(stack, depth) * peak <= _INT16_MAX:
            count = np.uint64(0)
            for start in range(0, CHUNK, 64):
                bits = simd.nonzero_bits(stack, depth, start)
                while bits:
                    live[count] = np.uint64(start) + simd.lowest_bit(bits)
                    count, bits = count + np.uint64(1), bits & (bits - 1)
            low, high = np.int64(leaves[first]), leaves[last - np.uint64(1)] + 1
            for start in range(low - low % INTEGER_LANES, high, simd.COMBINED_LANES):
                simd.combine_rows(rows, stack, depth, live, count, (start, high), combined)
            if high - low == spans[node, 1] - spans[node, 0]:  # no gaps, so this vectorises
                for leaf in range(last - first):
                    sums[first + leaf] += combined[np.uint64(low) + leaf]
            else:
                for leaf in range(first, last):
                    sums[leaf] += combined[np.uint64(leaves[leaf])]
            continue
        for leaf in range(first, last):
            sums[leaf] += simd.dot_rows(stack, depth, columns, leaves[leaf])


@reordering_kernel
def add_float_products(
    columns: np.ndarray,
    stack: np.ndarray,
    depths: np.ndarray,
    factors: np.ndarray,
    spans: np.ndarray,
    leaves: np.ndarray,
    sums: np.ndarray,
) -> None:
    """The plain path, for counts of any size. Row 0 of `stack` is the weight of each shot."""
    shots = columns.shape[1]
    for node in range(len(depths)):
        depth, factor = np.uint64(depths[node]), np.uint64(factors[node])
        if depth:
            for shot in range(shots):
                stack[depth, shot] = stack[depth - np.uint64(1), shot] * columns[factor, shot]
        for leaf in range(spans[node, 0], spans[node, 1]):
            mode, total = np.uint64(leaves[leaf]), 0.0
            for shot in range(shots):
                total += stack[depth, shot] * columns[mode, shot]
            sums[leaf] += total


@kernel
def jackknife_polynomial(
    sums: np.ndarray,
    parts: np.ndarray,
    terms: np.ndarray,
    coefficients: np.ndarray,
    leverage: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """A polynomial in product sums, and the centred changes when each block is left out.

    `sums` is (blocks, products), and parts[t, s] the product that subset s of tuple t names.
    terms[j] lists subsets, padded with 0. `coefficients` is (terms, 1 + blocks): for all blocks
    together, then with each left out. The changes are multiplied by `leverage`.
    """
    blocks = len(sums)
    values, changes = np.empty(len(parts)), np.empty((len(parts), blocks))
    whole, kept = np.empty(parts.shape[1]), np.empty((parts.shape[1], blocks))
    term, left_out = np.empty(blocks), np.empty(blocks)
    for row in range(len(parts)):
        for subset in range(1, parts.shape[1]):
            if not row or parts[row, subset] != parts[row - 1, subset]:
                product = np.uint64(parts[row, subset])
                for block in range(blocks):
                    term[block] = sums[block, product]
                whole[subset] = total = _sum(term)
                for block in range(blocks):
                    kept[subset, block] = total - term[block]
        value = 0.0
        for block in range(blocks):
            left_out[block] = 0
        for j in range(len(terms)):
            of_all = coefficients[j, 0]
            for block in range(blocks):
                term[block] = coefficients[j, block + 1]
            for slot in range(terms.shape[1]):
                factor = np.uint64(terms[j, slot])
                if factor:
                    of_all *= whole[factor]
                    for block in range(blocks):
                        term[block] *= kept[factor, block]
            value += of_all
            for block in range(blocks):
                left_out[block] += term[block]
        for block in range(blocks):
            term[block] = (left_out[block] - value) * leverage[block]
        values[row], centre = value, _sum(term) / blocks
        for block in range(blocks):
            changes[row, block] = term[block] - centre
    return values, changes


@helper
def _sum(values: np.ndarray) -> float:
    """Four running sums, so that each addition need not wait for the last."""
    a, b, c, d = 0.0, 0.0, 0.0, 0.0
    for quad in range(len(values) // 4):
        a, b = a + values[4 * quad], b + values[4 * quad + 1]
        c, d = c + values[4 * quad + 2], d + values[4 * quad + 3]
    for index in range(len(values) // 4 * 4, len(values)):
        a += values[index]
    return (a + b) + (c + d)
