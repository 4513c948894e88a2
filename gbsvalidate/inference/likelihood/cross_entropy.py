"""The cross-entropy of shots at each total: the measured ones, and any others beside them."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from math import log
from typing import Any

import numpy as np

from gbsvalidate.estimate.blocks import Record
from gbsvalidate.estimate.patterns import Quota, pick_patterns, take_census
from gbsvalidate.estimate.tasks import Runner
from gbsvalidate.inference.likelihood.bayes import Scores
from gbsvalidate.inference.likelihood.distances import Listing
from gbsvalidate.inference.likelihood.evaluation import (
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
from gbsvalidate.inference.likelihood.simulation import draw_tasks, first_of_each
from gbsvalidate.model.detectors import Detector
from gbsvalidate.model.probabilities import pattern_count
from gbsvalidate.support.phrases import listed

_DRAWING_BUDGET, _SCORING_BUDGET = 6.0, 8.0
_MOST_SHOTS, _FEWEST_SHOTS = 2000, 4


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

    wanted, budget = np.bincount(totals, shots).astype(int), _DRAWING_BUDGET / len(lights)
    tasks = {
        hypothesis.name: draw_tasks(light, detector, wanted, budget, [seed, number, 0])
        for number, (hypothesis, light) in enumerate(lights.items())
    }
    sources = {
        name: first_of_each(batches, scorer.system.modes, wanted, _FEWEST_SHOTS)
        for name, batches in runner.run_each("Simulating hypotheses", tasks).items()
    }
    if not (missing := [name for name, patterns in sources.items() if not len(patterns)]):
        return sources, []
    return sources, [
        f"The cross-entropy that {listed(missing)} light would score is left out"
        f"{' at the higher totals' * bool(scorer.listings)}: too few such shots can be sampled."
    ]
