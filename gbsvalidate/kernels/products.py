"""Sums over shots of products of counts: the hot path of the estimator.

The products come as a prefix tree in depth-first order. Node p has `depths[p]` factors, the last
being `factors[p]`, and its children are leaves[spans[p, 0]:spans[p, 1]]: the modes that multiply it
to give the wanted sums, which lie in the same order in `sums`. Node 0 is the empty product.

Shots are taken a chunk at a time in the narrowest arithmetic that is exact for them: bits, int16,
or float64. The sums are integers held in float64, so they are exact below 2^53 and never overflow.
"""

import numpy as np

from gbsvalidate.kernels.jit import kernel
from gbsvalidate.kernels.simd import INTEGER_LANES, combine_rows, count_bits

CHUNK = 1024
BIT_CHUNK = 16_384
_INT16_MAX = 32_767
# Rows pay once a node has this many children per vector of columns.
_CHILDREN_PER_VECTOR = 6


def int16_ceiling(degree: int) -> int:
    """The largest count for which a node fits int16 and a chunk's sum fits int32."""
    for_node = _INT16_MAX ** (1 / max(1, degree - 1))
    return int(min(for_node, ((2**31 - 1) // CHUNK) ** (1 / degree)))


@kernel
def pack_bits(counts: np.ndarray) -> np.ndarray:
    """(modes, shots) counts as (modes, words) of clicks. Which bit holds a shot does not matter."""
    modes, shots = counts.shape
    width = -(-shots // 512) * 64
    packed = np.zeros((modes, width), np.uint8)
    for mode in range(modes):
        for bit in range(8):
            for byte in range(max(0, min(width, shots - bit * width))):
                packed[mode, byte] |= (counts[mode, np.uint64(bit * width + byte)] != 0) << bit
    return packed.view(np.uint64)


@kernel
def add_bit_products(
    words: np.ndarray,
    depths: np.ndarray,
    factors: np.ndarray,
    spans: np.ndarray,
    leaves: np.ndarray,
    sums: np.ndarray,
) -> None:
    stack = np.full((depths.max() + 1, words.shape[1]), ~np.uint64(0))
    for node in range(len(depths)):
        depth, factor = np.uint64(depths[node]), np.uint64(factors[node])
        if depth:
            for word in range(words.shape[1]):
                stack[depth, word] = stack[depth - np.uint64(1), word] & words[factor, word]
        for leaf in range(spans[node, 0], spans[node, 1]):
            mode, total = np.uint64(leaves[leaf]), 0
            for word in range(words.shape[1]):
                total += count_bits(stack[depth, word] & words[mode, word])
            sums[leaf] += total


@kernel
def narrow(
    counts: np.ndarray, offsets: np.ndarray, ceiling: int, columns: np.ndarray, rows: np.ndarray
) -> np.ndarray:
    """Copy a chunk, less `offsets`, into int16 `columns` and `rows`, padded with zeros.

    A shot with a value beyond `ceiling` is left as zeros. Returns each shot's largest magnitude.
    """
    modes, shots = counts.shape
    peaks = np.zeros(shots, np.int32)
    for mode in range(modes):
        offset = np.int32(offsets[mode])
        for shot in range(shots):
            value = np.int32(counts[mode, shot] - offset)
            peaks[shot] = max(peaks[shot], np.int32(abs(value)))
    for mode in range(modes):
        offset, limit = np.int32(offsets[mode]), np.int32(ceiling)
        for shot in range(shots):
            columns[mode, shot] = counts[mode, shot] - offset if peaks[shot] <= limit else 0
        columns[mode, shots:].fill(0)
    for first in range(0, len(rows), 32):
        for mode in range(modes):
            for shot in range(32):
                rows[np.uint64(first + shot), mode] = columns[mode, np.uint64(first + shot)]
    return peaks


@kernel
def crowded_nodes(spans: np.ndarray, leaves: np.ndarray) -> np.ndarray:
    """The nodes whose children are better served by whole rows than one by one."""
    crowded = np.zeros(len(spans), np.bool_)
    for node in range(1, len(crowded)):
        children = spans[node, 1] - spans[node, 0]
        if children:
            span = leaves[spans[node, 1] - 1] - leaves[spans[node, 0]]
            crowded[node] = children >= _CHILDREN_PER_VECTOR * (span // INTEGER_LANES + 3)
    return crowded


@kernel
def add_int16_products(
    columns: np.ndarray,
    rows: np.ndarray,
    peak: int,
    crowded: np.ndarray,
    depths: np.ndarray,
    factors: np.ndarray,
    spans: np.ndarray,
    leaves: np.ndarray,
    sums: np.ndarray,
) -> None:
    """A crowded node sums the rows of the shots where it is not zero. The others take dots."""
    stack = np.ones((depths.max() + 1, CHUNK), np.int16)
    lit, live = np.empty(CHUNK + 1, np.uint16), np.empty(CHUNK + 1, np.uint16)
    weights, combined = np.empty(CHUNK + 1, np.int16), np.empty(rows.shape[1], np.int16)
    lit_count, one = -1, np.uint64(1)
    for node in range(len(depths)):
        depth, factor = np.uint64(depths[node]), np.uint64(factors[node])
        first, last = spans[node, 0], spans[node, 1]
        if depth:
            for shot in range(CHUNK):
                stack[depth, shot] = stack[depth - one, shot] * columns[factor, shot]
        if depth == 1:
            lit_count = -1
        if crowded[node]:
            if lit_count < 0:
                lit_count = 0
                for shot in range(CHUNK):
                    lit[np.uint64(lit_count)] = shot
                    lit_count += stack[1, shot] != 0
            count, load = np.uint64(0), 0
            for index in range(lit_count):
                place = lit[index]
                weight = stack[depth, place]
                live[count], weights[count] = place, weight
                count += np.uint64(weight != 0)
            for index in range(count):
                load += abs(weights[index])
            if load * peak <= _INT16_MAX:
                for start in range(leaves[first], leaves[last - 1] + 1, INTEGER_LANES):
                    combine_rows(rows, live, weights, count, start, combined)
                for leaf in range(first, last):
                    sums[np.uint64(leaf)] += combined[np.uint64(leaves[np.uint64(leaf)])]
                continue
        for leaf in range(first, last):
            mode, total = np.uint64(leaves[leaf]), np.int32(0)
            for shot in range(CHUNK):
                total = np.int32(total + np.int32(stack[depth, shot] * columns[mode, shot]))
            sums[leaf] += total


@kernel
def add_float_products(
    columns: np.ndarray,
    weights: np.ndarray,
    depths: np.ndarray,
    factors: np.ndarray,
    spans: np.ndarray,
    leaves: np.ndarray,
    sums: np.ndarray,
) -> None:
    """The plain path, for counts of any size and shots of any weight.

    The number of shots must be a multiple of four.
    """
    shots = len(weights)
    stack = np.empty((depths.max() + 1, shots))
    for shot in range(shots):
        stack[0, shot] = weights[shot]
    for node in range(len(depths)):
        depth, factor = np.uint64(depths[node]), np.uint64(factors[node])
        if depth:
            for shot in range(shots):
                stack[depth, shot] = stack[depth - np.uint64(1), shot] * columns[factor, shot]
        for leaf in range(spans[node, 0], spans[node, 1]):
            mode, a, b, c, d = np.uint64(leaves[leaf]), 0.0, 0.0, 0.0, 0.0
            for quad in range(shots // 4):
                a += stack[depth, 4 * quad] * columns[mode, 4 * quad]
                b += stack[depth, 4 * quad + 1] * columns[mode, 4 * quad + 1]
                c += stack[depth, 4 * quad + 2] * columns[mode, 4 * quad + 2]
                d += stack[depth, 4 * quad + 3] * columns[mode, 4 * quad + 3]
            sums[leaf] += (a + b) + (c + d)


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
    held = np.full(parts.shape[1], -1)
    for row in range(len(parts)):
        for subset in range(1, parts.shape[1]):
            if held[subset] != parts[row, subset]:
                held[subset] = parts[row, subset]
                product = np.uint64(held[subset])
                for block in range(blocks):
                    term[block] = sums[block, product]
                whole[subset] = total = _sum(term)
                for block in range(blocks):
                    kept[subset, block] = total - term[block]
        value = 0.0
        left_out.fill(0)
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


@kernel
def _sum(values: np.ndarray) -> float:
    """Four running sums, so that each addition need not wait for the last."""
    a, b, c, d = 0.0, 0.0, 0.0, 0.0
    for quad in range(len(values) // 4):
        a, b = a + values[4 * quad], b + values[4 * quad + 1]
        c, d = c + values[4 * quad + 2], d + values[4 * quad + 3]
    for index in range(len(values) // 4 * 4, len(values)):
        a += values[index]
    return (a + b) + (c + d)
