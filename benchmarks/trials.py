"""Simulated runs put through the inference, quickly: the predictions are made once."""

from dataclasses import dataclass, replace
from types import SimpleNamespace

import numpy as np
from scipy.linalg import block_diag

from gbsvalidate.inference.analysis import clues_of, hypotheses_of, weigh
from gbsvalidate.inference.arrays import ArrayShots
from gbsvalidate.inference.difference import Sample, compare_pair
from gbsvalidate.inference.evidence import from_shots
from gbsvalidate.inference.findings import diagnose
from gbsvalidate.inference.forecast import make_forecast
from gbsvalidate.inference.options import Options
from gbsvalidate.inference.tuples import choose_tuples
from gbsvalidate.inference.verdict import judge
from gbsvalidate.theory.circuits import random_model
from gbsvalidate.theory.model import SourceModel
from gbsvalidate.theory.sampling import Sampler

ALPHAS = (0.05, 0.01)
TUPLES = 400


@dataclass(frozen=True)
class Setting:
    light: str
    modes: int
    sources: int
    squeezing: float
    shots: int
    clicks: bool = False
    interferometers: int = 1
    """The modes and sources are shared among so many independent ones."""
    memory: float = 0
    """The chance that a shot repeats the one before."""
    refit: bool = False

    def model(self) -> SourceModel:
        parts = [
            random_model(
                seed=seed,
                modes=self.modes // self.interferometers,
                sources=self.sources // self.interferometers,
            ).transfer
            for seed in range(self.interferometers)
        ]
        return SourceModel(block_diag(*parts), np.full(self.sources, self.squeezing))

    def describe(self) -> list[str]:
        extras = (
            [f"{self.interferometers} interferometers"] * (self.interferometers > 1)
            + ["correlated in time"] * bool(self.memory)
            + ["refit"] * self.refit
        )
        photons = self.model().light(self.light).means().mean()
        return [
            ", ".join([self.light, *["clicks"] * self.clicks, *extras]),
            f"{self.sources}/{self.modes}",
            f"{photons:.2g}",
            f"{self.shots:,}",
        ]


def in_turn(jobs, advance):
    return (job.run(range(job.blocks)) for job in jobs)


class Bench:
    """One setting, with its own light as the target, or else `target`."""

    def __init__(self, setting: Setting, target: str | None = None) -> None:
        self.setting, self.model = setting, setting.model()
        self.options = Options(
            target=target or setting.light, tolerance=0, tuples=TUPLES, refit=setting.refit
        )
        self.lights, _ = hypotheses_of(self.model, self.options)
        # The true light chooses the tuples, so that every target can share one measurement.
        true = self.lights[setting.light]
        self._chosen = list(choose_tuples(true, self.options, clicks=setting.clicks))
        self._sampler = Sampler(true, setting.shots, clicks=setting.clicks)
        self._forecast = None

    def draw(self, seed: int) -> np.ndarray:
        shots = np.hstack(list(self._sampler.batches(self.setting.shots, seed))).T
        places = np.arange(len(shots))
        fresh = np.random.default_rng([seed, 1, 1]).random(len(shots)) >= self.setting.memory
        return shots[np.maximum.accumulate(places * fresh)] if self.setting.memory else shots

    def evidence(self, shots: np.ndarray):
        record, clicks = ArrayShots(shots), self.setting.clicks
        evidence = from_shots(record, self._chosen, None, self.options, clicks, in_turn)
        measured = list(evidence.measure())
        return replace(evidence, measure=lambda: iter(measured))

    def weigh(self, evidence):
        self._forecast = self._forecast or make_forecast(self.lights, evidence, seed=0)
        return weigh(evidence, self._forecast, self.options, keep_to=self.options.order)

    def verdict(self, weighed, **options) -> str:
        sets = list(weighed.sets.values())
        return judge(sets, self.setting.shots, replace(self.options, **options)).verdict

    def findings(self, evidence, weighed, alpha: float) -> list:
        clues = clues_of(self.model, self._forecast, weighed, clicks=self.setting.clicks)
        return diagnose(clues, evidence.survey, alpha).findings

    def truth(self, key, name: str):
        return self._forecast.predicted[key][name]


def error_rates(setting: Setting, seeds: range) -> dict[str, list[float]]:
    """For each measure, its value in every trial or interval that has one."""
    rival = "squashed" if setting.light == "squeezed" else "squeezed"
    true, mistaken = Bench(setting), Bench(setting, rival)
    about = SimpleNamespace(
        modes=setting.modes, groups=range(4), detector="threshold" if setting.clicks else "pnr"
    )
    tallies: dict[str, list[float]] = {}
    earlier = None

    def tally(name, *values):
        tallies.setdefault(name, []).extend(map(float, values))

    for seed in seeds:
        evidence = true.evidence(true.draw(seed))
        weighed, misjudged = true.weigh(evidence), mistaken.weigh(evidence)
        sample = Sample(0, about, weighed.kept)
        for alpha in ALPHAS:
            tally(f"fails {alpha}", true.verdict(weighed, alpha=alpha) == "fail")
        tally("rival passes", mistaken.verdict(misjudged, alpha=0.05, tolerance=0.1) == "pass")
        if not setting.memory:  # which is afterpulsing, and is reported as such
            found = true.findings(evidence, weighed, 0.05)
            tally("findings", bool(found))
            for kind in {finding.kind for finding in found}:
                tally(f"finding {kind}", 1)
        if earlier:
            tally("differ", compare_pair(earlier, sample, 0.05).different)
        earlier = sample
        for key, own in weighed.sets.items():
            tally(f"rejects {key}", own.p_value(0) < 0.01)
            exact = true.truth(key, setting.light)
            if exact.influence is not None:  # itself sampled
                continue
            covered = np.abs(own.ordinary - exact.ordinary) < 2 * own.error
            tally("few", own.few_events.mean())
            if not own.few_events.all():
                tally("cumulants", covered[~own.few_events].mean())
                tally(f"cumulants {key}", covered[~own.few_events].mean())
            row, other = own.agreement(setting.light), own.agreement(rival)
            if row.few_events or setting.refit:
                continue
            if row.slope_interval:
                tally("slopes", row.slope_interval[0] <= 1 <= row.slope_interval[1])
                tally(f"slopes {key}", tallies["slopes"][-1])
            gap = np.linalg.norm(exact.value - true.truth(key, rival).value)
            if own.order > 1 and own.stand_in_scale is None:
                deviation = gap / np.linalg.norm(true.truth(key, rival).value)
                low, high = other.deviation_interval
                tally("deviations", low <= deviation <= high)
                tally(f"deviations {key}", tallies["deviations"][-1])
    return tallies


def _slope(bench: Bench, shots: np.ndarray) -> float:
    """The peer: the slope of the measured pair covariances on the target's, as it is published."""
    pairs = np.column_stack(np.triu_indices(shots.shape[1], 1))
    predicted = bench.lights["squeezed"].compared_cumulants(pairs, clicks=bench.setting.clicks)
    return np.polyfit(predicted, np.cov(shots.T)[tuple(pairs.T)], 1)[0]


def power(setting: Setting, trials: int) -> dict[str, float]:
    """How often each test tells a squashed run of this size from the squeezed `setting`."""
    true, spoof = Bench(setting), Bench(replace(setting, light="squashed"), "squeezed")
    true_slopes = [_slope(true, true.draw(seed)) for seed in range(4 * trials)]
    caught: dict[str, list[bool]] = {}
    for seed in range(trials):
        shots = spoof.draw(10**6 + seed)
        weighed, slope = spoof.weigh(spoof.evidence(shots)), _slope(true, shots)
        for alpha in ALPHAS:
            for name, outcome in {
                "exact": spoof.verdict(weighed, alpha=alpha) == "fail",
                "default": spoof.verdict(weighed, alpha=alpha, tolerance=0.1) == "fail",
                "slope": slope < np.quantile(true_slopes, alpha),
            }.items():
                caught.setdefault(f"{name} {alpha}", []).append(outcome)
    return {name: float(np.mean(outcomes)) for name, outcomes in caught.items()}
