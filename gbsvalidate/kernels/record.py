"""What the order of the shots tells: echoes between neighbours, and repeated stretches."""

import numpy as np

from gbsvalidate.kernels.jit import kernel

WINDOW = 48
_MIXER = np.uint64(0x9E3779B97F4A7C15)


@kernel
def scan_modes(counts: np.ndarray, far: int, tallies: np.ndarray, hashes: np.ndarray) -> None:
    """Per mode: its sum, largest count, shots at that count, and Σ nₜ(nₜ₊₁ − nₜ₊far).

    Also a hash of each shot.
    """
    modes, shots = counts.shape
    for mode in range(modes):
        total, peak, at_peak, echo = 0, counts[mode, 0], 0, 0
        salt = np.uint32(_scrambled(np.uint64(mode + 1))) | np.uint32(1)
        for shot in range(shots):
            total += counts[mode, shot]
            peak = max(peak, counts[mode, shot])
            hashes[shot] += counts[mode, shot] * salt
        for shot in range(shots):
            at_peak += counts[mode, shot] == peak
        for shot in range(shots - far):
            later = np.int64(counts[mode, shot + 1]) - np.int64(counts[mode, np.uint64(shot + far)])
            echo += np.int64(counts[mode, shot]) * later
        tallies[0, mode], tallies[1, mode] = total, peak
        tallies[2, mode], tallies[3, mode] = at_peak, echo


@kernel
def _scrambled(value: np.uint64) -> np.uint64:
    value = (value ^ (value >> np.uint64(31))) * _MIXER
    value = (value ^ (value >> np.uint64(29))) * _MIXER
    return value ^ (value >> np.uint64(32))


@kernel
def fingerprints(hashes: np.ndarray, sparsity: int) -> np.ndarray:
    """Rows (fingerprint, first shot, last shot) for a share of the windows of WINDOW changes.

    A window counts changes from one shot to the next and not shots, so that it is as unlikely to
    recur by chance in dim light as in bright. One in `sparsity` is kept, chosen by its content, so
    that both copies of a stretch keep the same windows.
    """
    changes = np.flatnonzero(hashes[1:] != hashes[:-1]) + 1
    tokens = np.empty(len(changes), np.uint64)
    kept, count = np.empty((len(changes), 3), np.int64), 0
    rolling, oldest_weight = np.uint64(0), np.uint64(1)
    for _ in range(WINDOW):
        oldest_weight *= _MIXER
    for index in range(len(changes) - 1):
        duration = np.uint64(changes[index + 1] - changes[index])
        tokens[index] = _scrambled((duration << np.uint64(32)) + np.uint64(hashes[changes[index]]))
        rolling = rolling * _MIXER + tokens[index]
        if index >= WINDOW:
            rolling -= oldest_weight * tokens[index - WINDOW]
            if _scrambled(rolling) % np.uint64(sparsity) == 0:
                kept[count, 0] = np.int64(rolling)
                kept[count, 1], kept[count, 2] = changes[index - WINDOW + 1], changes[index]
                count += 1
    return kept[:count].copy()
