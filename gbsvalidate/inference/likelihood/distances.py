"""Totals with so few patterns that all can be listed: total variation distance and fidelity."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import logsumexp

from gbsvalidate.estimate.patterns import Quota, distinct_rows
from gbsvalidate.estimate.tasks import Runner
from gbsvalidate.inference.likelihood.evaluation import evaluate_patterns
from gbsvalidate.inference.likelihood.plan import Lights, pattern_counts, seconds_per_shot
from gbsvalidate.inference.likelihood.schema import Distance
from gbsvalidate.model.detectors import Detector
from gbsvalidate.model.probabilities import all_patterns

_BUDGET = 6.0
_MOST_PATTERNS, _MOST_ENTRIES, _FEWEST_SHOTS = 20_000, 2**20, 50
_MOST_COUNTS_READ = 2**25
_DRAWS = 64


@dataclass(frozen=True, eq=False)
class Listing:
    """Every pattern of one total, with its ln P under each hypothesis that could give them all."""

    total: int
    patterns: np.ndarray
    log_probabilities: dict[str, np.ndarray]

    def conditional(self, hypothesis: str) -> np.ndarray:
        """ln P(s | total)."""
        return self.log_probabilities[hypothesis] - logsumexp(self.log_probabilities[hypothesis])


def listable(lights: Lights, detector: Detector, quotas: Sequence[Quota]) -> list[Quota]:
    """The quotas of the whole system that have a shot for each pattern, with all their shots."""
    modes, chosen, spent = next(iter(lights.values())).modes, [], 0.0
    for quota in (quota for quota in quotas if quota.modes == modes):
        (count,) = pattern_counts(modes, [quota.total], detector)
        shots = min(quota.available, _MOST_COUNTS_READ // modes)
        if count <= min(shots, _MOST_PATTERNS, _MOST_ENTRIES / modes) and shots >= _FEWEST_SHOTS:
            spent += count * seconds_per_shot(lights, detector, [quota.total]).sum()
            if spent < _BUDGET:
                chosen.append(quota._replace(shots=shots))
    return chosen


def list_patterns(
    lights: Lights, detector: Detector, quotas: Sequence[Quota], runner: Runner
) -> list[Listing]:
    patterns = {q.total: all_patterns(q.modes, q.total, detector.ceiling) for q in quotas}
    wanted = {
        (total, hypothesis.name): (light, rows)
        for total, rows in patterns.items()
        for hypothesis, light in lights.items()
    }
    found: dict[int, dict[str, np.ndarray]] = {total: {} for total in patterns}
    for (total, name), logs in evaluate_patterns(wanted, detector, runner, "All patterns").items():
        if np.isfinite(logs.max()):
            found[total][name] = logs
    return [Listing(total, rows, found[total]) for total, rows in patterns.items()]


def _distances(frequencies: np.ndarray, chances: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return np.abs(frequencies - chances).sum(axis=-1) / 2, np.sqrt(frequencies * chances).sum(-1)


def distances(listing: Listing, measured: np.ndarray, seed: int) -> Iterator[Distance]:
    """`measured` has the pattern of each shot with the listing's total."""
    count, shots = len(listing.patterns), len(measured)
    _, which = distinct_rows(np.vstack([listing.patterns, measured]))
    frequencies = np.bincount(which[count:], minlength=count)[which[:count]] / shots
    for hypothesis in listing.log_probabilities:
        chances = np.exp(listing.conditional(hypothesis))
        rng = np.random.default_rng([seed, listing.total])
        draws = rng.multinomial(shots, chances / chances.sum(), _DRAWS) / shots
        variation, fidelity = _distances(frequencies, chances)
        variations, fidelities = _distances(draws, chances)
        yield Distance(
            hypothesis=hypothesis,
            total=listing.total,
            patterns=count,
            shots=shots,
            total_variation=variation,
            total_variation_floor=variations.mean(),
            total_variation_floor_sd=variations.std(ddof=1),
            fidelity=fidelity,
            fidelity_floor=fidelities.mean(),
            fidelity_floor_sd=fidelities.std(ddof=1),
        )
