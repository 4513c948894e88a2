"""Whether rows were sorted or grouped, so that their order is not that of time.

Each test asks for something that no fault of a machine does: a drift, a dead detector or a blocked
beam changes how often values occur, but lets them come back.
"""

import numpy as np

_LEAST_EVIDENCE = 30  # returns or steps that a random order would show; the chance is about 2⁻³⁰
_MOST_EXCEPTIONS = 0.1  # as where several sorted files are joined


def is_sorted(sample: np.ndarray) -> bool:
    """`sample` has (modes, n) shots from all over the record, in its order."""
    shuffle = np.random.default_rng(0).permutation(sample.shape[1])
    keys = np.vstack([sample, sample.sum(axis=0, dtype=np.int32)[None]])
    return (
        _by_one_key(keys, shuffle)
        or _by_pattern(sample, shuffle)
        or any(map(_lexicographic, (sample, sample[::-1], keys[-1:])))
    )


def _by_one_key(keys: np.ndarray, shuffle: np.ndarray) -> bool:
    """Whether a mode or the total never rises, or never falls."""
    rises, falls = (
        (keys[:, 1:] > keys[:, :-1]).any(axis=1),
        (keys[:, 1:] < keys[:, :-1]).any(axis=1),
    )
    return any(_returns(key[shuffle]) >= _LEAST_EVIDENCE for key in keys[rises != falls])


def _by_pattern(sample: np.ndarray, shuffle: np.ndarray) -> bool:
    """Whether equal shots stand together, as where a tally was expanded."""
    rows = np.ascontiguousarray(sample.T).view(f"V{len(sample) * sample.itemsize}").ravel()
    _, patterns, repeats = np.unique(rows, return_inverse=True, return_counts=True)
    # A blocked beam gives one long run of one pattern, so the commonest does not count.
    common = repeats.argmax()
    as_given, mixed = (record[record != common] for record in (patterns, patterns[shuffle]))
    expected = _returns(mixed)
    if expected < _LEAST_EVIDENCE or _returns(as_given) > _MOST_EXCEPTIONS * expected:
        return False
    # A logger that writes every shot several times is a fault, which shuffling would hide.
    starts = np.flatnonzero(np.diff(patterns, prepend=-1))
    lengths = np.diff(starts, append=len(patterns))[patterns[starts] != common]
    short, usual = np.quantile(lengths, [0.1, 0.4])
    return not (len(lengths) >= _LEAST_EVIDENCE and short > 1 and usual <= short + 1)


def _lexicographic(keys: np.ndarray) -> bool:
    """Whether nearly every change from one shot to the next goes the same way."""
    differs = keys[:, 1:] != keys[:, :-1]
    steps = np.flatnonzero(differs.any(axis=0))
    deciding = differs[:, steps].argmax(axis=0)
    rises = int(np.count_nonzero(keys[deciding, steps + 1] > keys[deciding, steps]))
    exceptions = min(rises, len(steps) - rises)
    return len(steps) >= 2 * _LEAST_EVIDENCE and exceptions <= _MOST_EXCEPTIONS * len(steps)


def _returns(values: np.ndarray) -> int:
    """How often a value comes back after another."""
    runs = np.count_nonzero(values[1:] != values[:-1]) + bool(len(values))
    return int(runs - len(np.unique(values)))
