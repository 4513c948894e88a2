"""One run through the likelihood tests, from its shots to the summary."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, field, replace

import numpy as np

from gbsvalidate.data.contents import RunContents
from gbsvalidate.estimate.blocks import Record
from gbsvalidate.estimate.patterns import Picked, Quota, merged, pick_patterns, take_census
from gbsvalidate.estimate.summaries import Tally, measure_moments
from gbsvalidate.estimate.tasks import Runner
from gbsvalidate.inference.efficiencies import fit_efficiencies
from gbsvalidate.inference.likelihood import bayes, distances, plan
from gbsvalidate.inference.likelihood.cross_entropy import (
    Scorer,
    pick_like_measured,
    simulate_hypotheses,
)
from gbsvalidate.inference.likelihood.evaluation import (
    Evaluated,
    evaluate_patterns,
    evaluate_totals,
)
from gbsvalidate.inference.likelihood.grouped import FULL_BIN, JointDistribution, fit_groups
from gbsvalidate.inference.likelihood.options import Choices
from gbsvalidate.inference.likelihood.plan import Lights
from gbsvalidate.inference.likelihood.schema import (
    Chosen,
    CrossEntropy,
    Distance,
    GroupedFit,
    LikelihoodSummary,
)
from gbsvalidate.inference.likelihood.selection import looks_selected
from gbsvalidate.inference.options import Options
from gbsvalidate.inference.predictions import hypotheses_of
from gbsvalidate.model.detectors import Detector
from gbsvalidate.model.light import Light
from gbsvalidate.model.totals import Groups
from gbsvalidate.support.errors import InputError, blaming
from gbsvalidate.support.phrases import listed
from gbsvalidate.support.version import __version__

# Core-seconds, beside the plan's. A long job gives its normalisers a share of its own time.
_NORMALISER_BUDGET, _NORMALISER_SHARE = 20.0, 0.1
_GROUPED_BUDGET, _GROUPED_BUDGET_ALONE = 12.0, 60.0


@dataclass(frozen=True, eq=False)
class LikelihoodAnalysis:
    """A summary, and the arrays behind it that the report draws and stores."""

    summary: LikelihoodSummary
    systems: list[Evaluated]
    joint: list[JointDistribution]


@dataclass(frozen=True, eq=False)
class _Overview:
    """What a run says without any probability."""

    shots: int
    means: np.ndarray | None
    """Of each mode, or None if they say nothing of the efficiencies."""
    histograms: list[tuple[Groups, Tally]]
    totals: dict[int, np.ndarray]
    selected: bool
    notes: list[str]


@dataclass(frozen=True, eq=False)
class _PatternTests:
    systems: list[Evaluated] = field(default_factory=list)
    cross_entropy: list[CrossEntropy] = field(default_factory=list)
    distances: list[Distance] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)


def analyse_likelihood(
    run: RunContents, options: Options, choices: Choices, runner: Runner
) -> LikelihoodAnalysis:
    detector, target = run.detector, options.target
    with blaming(run.origin):
        calibrated, left_out = hypotheses_of(run.model, options)
    if run.shots is None:
        overview = _overview_of_summaries(run, calibrated, choices)
    else:
        overview = _overview_of_shots(run, run.shots, calibrated, choices, runner)
    planned = plan.make_plan(calibrated, detector, overview.totals, choices, runner.cores)
    left_out |= {hypothesis.name: why for hypothesis, why in planned.left_out.items()}

    lights, efficiencies = calibrated, None
    if choices.refit and overview.means is not None:
        runner.progress("Fitting efficiencies", 0)
        efficiencies = _efficiencies(calibrated, detector, overview.means, overview.shots)
        lights = {h: light.scaled(efficiencies[h.name]) for h, light in calibrated.items()}
    computable = {h: light for h, light in lights.items() if h not in planned.left_out}
    tests = _PatternTests()
    if run.shots is not None and planned.quotas:
        tests = _test_patterns(run, run.shots, computable, planned, options.seed, runner)
    grouped, joint, grouped_notes = _test_groups(lights, detector, overview, options.seed, runner)

    duels = {h.name: bayes.duel(tests.systems, target, h.name) for h in list(computable)[1:]}
    left_out |= {name: "predicts the same as the target" for name in duels if duels[name].identical}
    duels = {name: duel for name, duel in duels.items() if not duel.identical}
    untested = [hypothesis.name for hypothesis in planned.left_out]
    verdict, reasons = bayes.judge(duels, untested, target, options.alpha)
    if run.shots is None:
        reasons = [
            "ΔH needs shots, and this run has summaries: its grouped counts are shown, and decide "
            "nothing. `gbsvalidate validate` judges summaries."
        ]
    elif not planned.quotas:
        reasons = ["No total has both more than one pattern and probabilities quick enough to use."]

    summary = LikelihoodSummary(
        name=run.name,
        verdict=verdict,
        reasons=reasons,
        target=target,
        shots=overview.shots,
        modes=run.model.modes,
        detector=detector.kind,
        counted=detector.counted,
        simulated=run.simulated,
        selected=overview.selected,
        chosen=_chosen(planned.quotas),
        rivals={name: duel.together for name, duel in duels.items() if duel.together},
        rivals_left_out=left_out,
        delta_h=[row for duel in duels.values() for row in duel.rows],
        cross_entropy=tests.cross_entropy,
        distances=tests.distances,
        grouped=grouped,
        efficiencies={n: e.tolist() for n, e in efficiencies.items()} if efficiencies else None,
        notes=[
            *run.notes,
            *overview.notes,
            *planned.notes,
            *bayes.unresolved_notes(duels, detector.counted),
            *tests.notes,
            *grouped_notes,
        ],
        inputs=run.hashes(),
        options=asdict(choices)
        | {"target": target, "rivals": [h.name for h in calibrated][1:], "alpha": options.alpha},
        seed=options.seed,
        version=__version__,
    )
    return LikelihoodAnalysis(summary, tests.systems, joint)


def _least_fano_factor(lights: Lights, detector: Detector, means: np.ndarray) -> float:
    """About the smallest variance over mean of the total, among the hypotheses."""
    ratios = [1.0]
    for variances, squared_means in map(Light.spectrum, lights.values()):
        excess = (variances * (variances + 2 * squared_means)).sum()
        ratios.append(1 + excess / ((variances + squared_means).sum() or 1))
    return float(min(ratios) * detector.coherent_variances(means).sum() / (means.sum() or 1))


def _overview_of_shots(
    run: RunContents, record: Record, lights: Lights, choices: Choices, runner: Runner
) -> _Overview:
    modes, detector = record.modes, run.detector
    if choices.subsystems and choices.subsystems[-1] > modes:
        raise InputError(
            f"subsystems: {choices.subsystems[-1]} is more than the run's {modes} modes. Give "
            "numbers of modes, which are taken from the first on."
        )
    runner.progress("Choosing subsystems", 0)
    sizes = choices.subsystems or (
        [] if choices.counts else plan.default_subsystems(lights, detector)
    )
    groups = run.groups or tuple(np.array_split(np.arange(modes), min(2, modes)))
    census = take_census(record, detector, [*sizes, modes], groups, runner.workers, runner.progress)
    notes = [detector.overflow_note(*census.overflow)] if census.overflow else []
    means, selected = census.sums / record.count, choices.selected
    if selected is None:
        narrowest = _least_fano_factor(lights, detector, means)
        selected = looks_selected(census.totals[modes], modes * detector.ceiling, narrowest)
    overview = _Overview(
        record.count, means, [(groups, census.grouped)], census.totals, False, notes
    )
    if not selected:
        return overview
    if choices.subsystems and choices.subsystems[0] < modes:
        raise InputError(
            "subsystems: the shots were selected by their total on all modes, which biases the "
            "patterns of a part. Drop --subsystems, or give --no-selected if none were left out."
        )
    notes.append(
        "The shots were selected by their total, so subsystems are not tested, and their means "
        "cannot fit the efficiencies: the verdict takes the calibration as given."
        + " If they were not, give --no-selected."
        * (choices.selected is None)
    )
    return replace(overview, means=None, totals={modes: census.totals[modes]}, selected=True)


def _overview_of_summaries(run: RunContents, lights: Lights, choices: Choices) -> _Overview:
    for name in ("counts", "shots", "subsystems"):
        if getattr(choices, name):
            raise InputError(f"{name}: applies to shots, and this run has summaries. Drop it.")
    histograms = [
        (histogram.groups, merged([(histogram.totals.T, histogram.counts)]))
        for histogram in run.histograms
    ]
    if not any(len(groups) > 1 for groups, _ in histograms):
        raise InputError(
            f"{run.origin}: has neither shots nor a histogram of two or more groups, and moments "
            "give no probabilities. Add [samples] or [[histograms]], or use `gbsvalidate validate`."
        )
    # Where a detector's own mean is not published, it gets its share of its group's.
    means = run.detector.means(next(iter(lights.values()))).copy()
    groups, (cells, counts) = histograms[0]
    for group, mean in zip(groups, cells @ counts / counts.sum(), strict=True):
        means[group] *= mean / (means[group].sum() or 1)
    if run.moments and 1 in run.moments.by_order:
        tuples, values = run.moments.by_order[1]
        means[tuples[:, 0]] = values
    selected = bool(choices.selected)
    return _Overview(int(counts.sum()), None if selected else means, histograms, {}, selected, [])


def _efficiencies(
    lights: Lights, detector: Detector, means: np.ndarray, shots: int
) -> dict[str, np.ndarray]:
    measured = measure_moments({1: (np.arange(len(means))[:, None], means)}, 1, shots)
    return {
        h.name: fit_efficiencies(light, detector, measured).value for h, light in lights.items()
    }


def _chosen(quotas: Sequence[Quota]) -> list[Chosen]:
    return [
        Chosen(
            modes=modes,
            totals=[quota.total for quota in quotas if quota.modes == modes],
            shots=[quota.shots for quota in quotas if quota.modes == modes],
        )
        for modes in sorted({quota.modes for quota in quotas})
    ]


def _test_patterns(
    run: RunContents,
    record: Record,
    lights: Lights,
    planned: plan.Plan,
    seed: int,
    runner: Runner,
) -> _PatternTests:
    detector, quotas = run.detector, planned.quotas
    small = distances.listable(lights, detector, quotas)
    picks = pick_patterns(record, detector, [*quotas, *small], runner.workers, runner.progress)
    shots = {}
    for modes in sorted({quota.modes for quota in quotas}):
        parts = [pick for quota, pick in zip(quotas, picks, strict=False) if quota.modes == modes]
        places, patterns = map(np.concatenate, zip(*parts, strict=True))
        shots[modes] = Picked(np.sort(places), patterns[np.argsort(places)])
    reduced = {modes: plan.first_modes(lights, modes) for modes in shots}
    budget = max(_NORMALISER_BUDGET, _NORMALISER_SHARE * planned.seconds)
    systems = _evaluate(shots, reduced, detector, budget, seed, runner)

    listings = distances.list_patterns(lights, detector, small, runner)
    measured = zip(listings, picks[len(quotas) :], strict=True)
    rows = [row for of, pick in measured for row in distances.distances(of, pick.patterns, seed)]
    scorer = Scorer(systems[-1], reduced[systems[-1].modes], detector, listings)
    simulated, notes = simulate_hypotheses(scorer, seed, runner)
    scores = [*scorer.measured(), *scorer.exact()]
    scores += scorer.of_patterns(simulated, "hypothesis", runner)
    mockups = {m.name: pick_like_measured(scorer, m.shots, runner) for m in run.mockups}
    scores += scorer.of_patterns(mockups, "mockup", runner)
    scored = {row.source for row in scores if row.kind == "mockup"}
    notes += [
        f"The mock-up '{name}' has no cross-entropy: it has no shot at the totals that were used, "
        "or only such as the target cannot give."
        for name in mockups
        if name not in scored
    ]
    return _PatternTests(systems, scores, rows, [*_forbidden_notes(systems), *notes])


def _evaluate(
    shots: dict[int, Picked],
    lights: dict[int, Lights],
    detector: Detector,
    budget: float,
    seed: int,
    runner: Runner,
) -> list[Evaluated]:
    """For each size of system, smallest first."""
    totals = {modes: picked.patterns.sum(axis=1, dtype=int) for modes, picked in shots.items()}
    each = {(modes, h.name): light for modes in shots for h, light in lights[modes].items()}
    logs = evaluate_patterns(
        {key: (light, shots[key[0]].patterns) for key, light in each.items()},
        detector, runner, "Probabilities",
    )  # fmt: skip
    normalisers = evaluate_totals(
        {key: (light, totals[key[0]]) for key, light in each.items()},
        detector,
        budget,
        seed,
        runner,
    )
    return [
        Evaluated(
            modes,
            picked.places,
            totals[modes],
            {h.name: logs[modes, h.name] for h in lights[modes]},
            {h.name: normalisers[modes, h.name] for h in lights[modes]},
        )
        for modes, picked in shots.items()
    ]


def _forbidden_notes(systems: Sequence[Evaluated]) -> list[str]:
    hypotheses: dict[int, list[str]] = {}
    for name in systems[0].log_probabilities:
        places = [system.places[np.isneginf(system.log_probabilities[name])] for system in systems]
        if count := len(np.unique(np.concatenate(places))):
            hypotheses.setdefault(count, []).append(name)
    return [
        f"{listed(names).capitalize()} light cannot give {count:,} of the shots, which are left "
        "out of ΔH. Check the calibration for unlit detectors and missing `dark_counts`."
        for count, names in hypotheses.items()
    ]


def _test_groups(
    lights: Lights, detector: Detector, overview: _Overview, seed: int, runner: Runner
) -> tuple[list[GroupedFit], list[JointDistribution], list[str]]:
    modes, fits, pictures, notes = next(iter(lights.values())).modes, [], [], []
    budget = _GROUPED_BUDGET if overview.totals else _GROUPED_BUDGET_ALONE
    for groups, tally in overview.histograms:
        if len(groups) < 2:
            why = "there is only one group"
        elif overview.selected and sum(map(len, groups)) < modes:
            why = "the shots were selected by a total that the groups do not make up"
        else:
            found, joint = fit_groups(
                lights, detector, groups, tally, given_totals=overview.selected,
                budget=budget / len(overview.histograms), seed=seed, runner=runner,
            )  # fmt: skip
            why = f"no bin has {FULL_BIN} shots"
            if joint:
                fits += found
                pictures.append(joint)
                continue
        notes.append(f"A joint distribution of grouped counts is left out: {why}.")
    return fits, pictures, notes
