"""The shots at which the verdict fails an imitation, for its deviation at one order.

At order 3 the imitation is the pairs mock-up. At the others it has no correlation of that order,
and the target's noise.
"""

from dataclasses import replace

import numpy as np
from scipy.optimize import brentq

from gbsvalidate.estimate.blocks import BLOCKS
from gbsvalidate.inference.evidence import Key
from gbsvalidate.inference.planning.rehearsal import MOST_SHOTS, PILOT_SHOTS, Rehearsal, measured
from gbsvalidate.inference.significance import DEGREES, POWER, RIVALS_SHARE_OF_ALPHA, block_variance
from gbsvalidate.inference.squared_norm import Noise, SquaredNorm
from gbsvalidate.support.limits import MIN_SHOTS

_TRIALS_PER_PILOT = 4
_STEPS_PER_TRIAL = 1e8  # in units of one product of three counts
_LEAST_EVENTS = 30
# The trials are few and their power rises slowly, so without this the mock-up passed 1 time in 5.
_MARGIN = 1.25
_LADDER = 1.12 ** np.arange(-4, 50)


def shots_to_refute(rehearsal: Rehearsal, key: Key) -> float:
    options, predicted = rehearsal.options, rehearsal.predicted(key)
    imitated = rehearsal.pairs.third_cumulants(rehearsal.tuples[key]) if key[1] == 3 else 0
    stand_in = rehearsal.predictions.stand_in_scales.get(key)
    size = len(predicted) * stand_in**2 if stand_in else predicted @ predicted
    allowed, miss = (key[1] * options.tolerance) ** 2 * size, imitated - predicted
    chance = options.alpha * (1 - RIVALS_SHARE_OF_ALPHA) / rehearsal.comparisons
    shots = _by_moments(_noise_of_one_shot(rehearsal, key, miss), miss @ miss, allowed, chance)
    if key[1] == 3 and shots < MOST_SHOTS and len(rehearsal.pilots) > 1:
        return _MARGIN * _by_trials(rehearsal, key, miss, allowed, chance, shots)
    return shots


def _by_moments(noise: SquaredNorm, true: float, allowed: float, chance: float) -> float:
    def margin(log_shots: float) -> float:
        """Negative where the estimate that 9 runs in 10 exceed is significant."""
        shots = np.exp(log_shots)
        at = SquaredNorm(true, noise.second / shots**2, noise.third / shots**3, noise.along / shots)
        error = np.sqrt(2 * at.second + 4 * true * at.along)

        def lowered(errors: float) -> SquaredNorm:
            return replace(at, squared=true - errors * error)

        low = brentq(lambda errors: lowered(errors).p_value(true) - POWER, 0, 3, xtol=1e-3)
        return lowered(low).p_value(allowed) - chance

    if true <= allowed or margin(np.log(MOST_SHOTS)) > 0:
        return np.inf
    if margin(np.log(MIN_SHOTS)) < 0:
        return MIN_SHOTS
    return float(np.exp(brentq(margin, np.log(MIN_SHOTS), np.log(MOST_SHOTS), xtol=1e-3)))


def _by_trials(
    rehearsal: Rehearsal, key: Key, miss: np.ndarray, allowed: float, chance: float, guess: float
) -> float:
    """Runs of the mock-up, put to the test itself with their noise scaled to any length.

    A few bright shots widen a run's own errors, which can triple the `guess` from moments.
    """
    tuples, modes = rehearsal.tuples[key], rehearsal.model.modes
    steps_per_shot = len(tuples) + 200 * modes + modes**2 // 4
    length = int(max(PILOT_SHOTS, min(3 * guess, _STEPS_PER_TRIAL / steps_per_shot)))
    if rehearsal.predictions.noise[key][2].sum() * length < _LEAST_EVENTS:
        return guess  # so rare a coincidence is a Poisson event, as the moments assume
    imitated, grams = rehearsal.predicted(key) + miss, []
    for trial in range(_TRIALS_PER_PILOT * len(rehearsal.pilots)):
        counts = np.hstack(
            list(rehearsal.pairs.batches(length, rehearsal.options.seed + trial + 1))
        )
        seen = measured(counts, {key: tuples}, rehearsal.detector)[key]
        columns = np.column_stack([seen.influence, seen.value - imitated, miss])
        grams.append(columns.T @ columns)
    for shots in guess * _LADDER:
        mixing, variance = (
            np.eye(BLOCKS + 2, BLOCKS + 1) * np.sqrt(length / shots),
            rehearsal.variance(key, shots),
        )
        mixing[-1, -1], failed = 1, []
        for gram in mixing.T @ np.array(grams) @ mixing:
            in_blocks = np.trace(gram[:BLOCKS, :BLOCKS]) / (BLOCKS * DEGREES)
            noise = Noise(in_blocks, variance.sum(), variance @ variance)
            failed.append(SquaredNorm.of(gram, noise).p_value(allowed) < chance)
        if np.mean(failed) >= (1 + POWER) / 2:
            break
    return float(shots)


def _noise_of_one_shot(rehearsal: Rehearsal, key: Key, miss: np.ndarray) -> SquaredNorm:
    """The moments of the noise's covariance, with that along `miss`."""
    variance = rehearsal.variance(key, 1)
    second, third = variance @ variance, np.sum(variance**3)
    if rehearsal.influence_scale(key, np.ones(len(miss))) is not None:
        each = []
        for pilot in rehearsal.pilots:
            blocks = pilot[key].influence * np.sqrt(PILOT_SHOTS)
            gram = np.zeros((BLOCKS + 1, BLOCKS + 1))
            gram[:BLOCKS, :BLOCKS] = blocks.T @ blocks
            seen = float(block_variance(blocks).sum())
            norm = SquaredNorm.of(gram, Noise(seen, seen, 0))
            growth = variance.sum() / max(seen, 1e-300)
            each.append((norm.second * growth**2, norm.third * growth**3))
        second, third = np.maximum((second, third), np.mean(each, axis=0))
    along = rehearsal.variance_of({key: miss}, 1) / max(miss @ miss, 1e-300)
    return SquaredNorm(0, second, third, along)
