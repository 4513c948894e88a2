"""The cross-entropy of shots at each total: the measured ones, and any others beside them."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from math import log
from typing import Any

import numpy as np

from gbsvalidate.estimate.blocks import Record
from gbsvalidate.estimate.patterns import Quota, pick_patterns, take_census
from gbsvalidate.estimate.tasks import Runner, Task
from gbsvalidate.inference.likelihood.bayes import Scores
from gbsvalidate.inference.likelihood.distances import Listing
from gbsvalidate.inference.likelihood.evaluation import (
    SECONDS_PER_TASK,
    Evaluated,
    evaluate_patterns,
)
from gbsvalidate.inference.likelihood.plan import (
    Lights,
    pattern_counts,
    seconds_per_shot,
    share_out,
)
from gbsvalidate.inference.likelihood.schema import CrossEntropy
from gbsvalidate.model.detectors import Detector
from gbsvalidate.model.probabilities import pattern_count
from gbsvalidate.model.sampling import Sampler, seconds_per_draw
from gbsvalidate.support.errors import InputError
from gbsvalidate.support.phrases import listed
from gbsvalidate.support.threads import slices

_DRAWING_BUDGET, _SCORING_BUDGET = 6.0, 8.0
_MOST_DRAWS, _FEWEST_DRAWS = 2**18, 200
_MOST_SHOTS, _FEWEST_SHOTS = 2000, 4
# The sampler's reach is tried for this many shots, so that a stray bright one cannot stall it.
_CAUTION = 10**6


@dataclass(frozen=True, eq=False)
class Scorer:
    """Turns ln P under the target into cross-entropies, on one `system`."""

    system: Evaluated
    lights: Lights
    """Of that system, the target's first."""
    detector: Detector
    listings: Sequence[Listing]

    @property
    def target(self) -> str:
        return next(iter(self.lights)).name

    @property
    def totals(self) -> list[int]:
        return np.unique(self.system.totals).tolist()

    def _log_patterns(self, total: int) -> float:
        return log(pattern_count(self.system.modes, total, self.detector.ceiling))

    def _row(self, source: str, kind: Any, total: int, **found: Any) -> CrossEntropy:
        return CrossEntropy(source=source, kind=kind, modes=self.system.modes, total=total, **found)

    def of_logs(
        self, source: str, kind: str, totals: np.ndarray, logs: np.ndarray
    ) -> Iterator[CrossEntropy]:
        """From each shot's total and ln P, in time order."""
        normaliser = self.system.normalisers[self.target]
        for total in np.unique(totals).tolist():
            values = logs[totals == total] + self._log_patterns(total) - normaliser.value[total]
            if np.isfinite(values).all():
                influence = len(values) * normaliser.influence[total]
                error = Scores(np.arange(len(values)), values, influence).errors()[0]
                yield self._row(
                    source, kind, total, shots=len(values), value=values.mean(), error=error
                )

    def measured(self) -> Iterator[CrossEntropy]:
        logs = self.system.log_probabilities[self.target]
        return self.of_logs("measured", "measured", self.system.totals, logs)

    def of_patterns(
        self, sources: Mapping[str, np.ndarray], kind: str, runner: Runner
    ) -> Iterator[CrossEntropy]:
        """For any shots, such as a mock-up's: a row of counts for each, with one of `totals`."""
        light = next(iter(self.lights.values()))
        wanted = {name: (light, patterns) for name, patterns in sources.items() if len(patterns)}
        for name, logs in evaluate_patterns(wanted, self.detector, runner, "Cross-entropy").items():
            yield from self.of_logs(name, kind, sources[name].sum(axis=1, dtype=int), logs)

    def exact(self) -> Iterator[CrossEntropy]:
        """What each hypothesis scores at the totals whose patterns are all listed."""
        for listing in self.listings:
            if self.target not in listing.log_probabilities:
                continue
            scores = listing.conditional(self.target) + self._log_patterns(listing.total)
            for name in listing.log_probabilities:
                chances = np.exp(listing.conditional(name))
                if np.isfinite(value := chances[chances > 0] @ scores[chances > 0]):
                    yield self._row(
                        name, "hypothesis", listing.total, shots=None, value=value, error=0
                    )


def pick_like_measured(scorer: Scorer, record: Record, runner: Runner) -> np.ndarray:
    """Patterns of another `record` on the scorer's modes: at each total, as many as were used."""
    modes, used = scorer.system.modes, np.bincount(scorer.system.totals).tolist()
    reading = record, scorer.detector
    census = take_census(*reading, [modes], (np.arange(1),), runner.workers, runner.progress)
    quotas = [
        Quota(modes, total, min(shots, available), available)
        for total, (shots, available) in enumerate(
            zip(used, census.totals[modes].tolist(), strict=False)
        )
        if shots and available
    ]
    picks = pick_patterns(*reading, quotas, runner.workers, runner.progress)
    return np.vstack([np.empty((0, modes), np.uint8), *(pick.patterns for pick in picks)])


def _draw(sampler: Sampler, wanted: np.ndarray, seed: list[int], draws: int) -> np.ndarray:
    """The patterns of those draws whose total is `wanted`. None if a draw is past the limit."""
    try:
        patterns = sampler.draw(np.random.default_rng(seed), draws).T
    except InputError:
        return np.empty((0, 0), np.uint8)
    return patterns[np.isin(patterns.sum(axis=1), wanted)]


def simulate_hypotheses(
    scorer: Scorer, seed: int, runner: Runner
) -> tuple[dict[str, np.ndarray], list[str]]:
    """Shots of each hypothesis at the totals that are not listed, and notes on those with none."""
    lights, detector = scorer.lights, scorer.detector
    totals = np.setdiff1d(scorer.totals, [listing.total for listing in scorer.listings]).astype(int)
    seconds = seconds_per_shot(dict([next(iter(lights.items()))]), detector, totals.tolist())[0]
    distinct = pattern_counts(scorer.system.modes, totals, detector)
    # More shots than the measured ones would sharpen nothing.
    most = np.clip(4 * np.bincount(scorer.system.totals)[totals], 64, _MOST_SHOTS)
    fewest = np.full(len(totals), _FEWEST_SHOTS)
    shots = share_out(_SCORING_BUDGET / len(lights), seconds, distinct, fewest, most)
    if not shots.any():
        note = "The cross-entropy of simulated shots is left out: they are too slow to score."
        return {}, [note] * bool(len(totals))

    tasks: dict[str, list[Task]] = {}
    for number, (hypothesis, light) in enumerate(lights.items()):
        cost = seconds_per_draw(light)
        affordable = _DRAWING_BUDGET / len(lights) / cost
        tasks[hypothesis.name] = []
        try:
            sampler = Sampler(light, detector, _CAUTION) if affordable >= _FEWEST_DRAWS else None
        except InputError:
            sampler = None
        if sampler:
            draws = int(min(affordable, _MOST_DRAWS, 200 * shots.sum()))
            step = int(np.clip(SECONDS_PER_TASK / cost, 1, 2**20 // light.modes))
            tasks[hypothesis.name] = [
                Task(
                    partial(_draw, sampler, totals[shots > 0], [seed, number, piece.start], size),
                    size * cost,
                )
                for piece in slices(draws, step)
                if (size := piece.stop - piece.start)
            ]
    sources = {}
    for name, batches in runner.run_each("Simulating hypotheses", tasks).items():
        drawn = np.vstack([np.empty((0, scorer.system.modes), np.uint8), *filter(len, batches)])
        found = drawn.sum(axis=1)
        kept = [drawn[found == total][:count] for total, count in zip(totals, shots, strict=True)]
        sources[name] = np.vstack([drawn[:0], *(k for k in kept if len(k) >= _FEWEST_SHOTS)])
    missing = [name for name, patterns in sources.items() if not len(patterns)]
    notes = (
        [
            f"The cross-entropy that {listed(missing)} light would score is left out"
            f"{' at the higher totals' * bool(scorer.listings)}: too few such shots can be sampled."
        ]
        if missing
        else []
    )
    return sources, notes
