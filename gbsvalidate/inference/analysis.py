"""One run against its hypotheses, from the evidence to the summary."""

from collections.abc import Callable
from dataclasses import asdict, dataclass

import numpy as np

from gbsvalidate.data.run import Run
from gbsvalidate.estimate.measured import Measured
from gbsvalidate.estimate.workers import Workers
from gbsvalidate.inference.agreement import Cumulants, close_all
from gbsvalidate.inference.evidence import Evidence, Key, gather_evidence
from gbsvalidate.inference.findings import Diagnosis, diagnose
from gbsvalidate.inference.findings.clues import Clues
from gbsvalidate.inference.fit import fit_loss_and_decoherence
from gbsvalidate.inference.forecast import Forecast, make_forecast
from gbsvalidate.inference.options import Options
from gbsvalidate.inference.refit import Refit
from gbsvalidate.inference.schema import Summary
from gbsvalidate.inference.total import Total, describe_total, dissent, glitch
from gbsvalidate.inference.verdict import judge
from gbsvalidate.support.errors import InputError, blaming
from gbsvalidate.support.progress import Progress
from gbsvalidate.support.version import __version__
from gbsvalidate.theory.light import Light
from gbsvalidate.theory.model import HYPOTHESES, Model, SourceModel


@dataclass(frozen=True, eq=False)
class Weighed:
    """The evidence held against the forecast. `kept` has the blocks of the low orders."""

    sets: dict[Key, Cumulants]
    kept: dict[Key, Measured]
    refit: Refit | None


@dataclass(frozen=True, eq=False)
class Analysis:
    """A summary, and the arrays behind it that the report draws."""

    summary: Summary
    sets: list[Cumulants]
    total: Total | None
    diagnosis: Diagnosis
    timeline: tuple[np.ndarray, np.ndarray] | None
    """The summed totals and the shots of each segment of the record."""


def hypotheses_of(model: Model, options: Options) -> tuple[dict[str, Light], dict[str, str]]:
    """The lights, the target's first, and why any default rival is left out."""
    defaults = HYPOTHESES if options.rivals is None else ()
    obstacles = {name: why for name in defaults if (why := model.obstacle(name))}
    names = [options.target, *(options.rivals or ()), *(n for n in defaults if n not in obstacles)]
    return {name: model.light(name) for name in dict.fromkeys(names)}, obstacles


def weigh(evidence: Evidence, forecast: Forecast, options: Options, keep_to: int = 2) -> Weighed:
    sets: dict[Key, Cumulants] = {}
    parts: dict[Key, list[Measured]] = {}
    refit = None
    for key, measured in evidence.measure():
        if options.refit and refit is None:
            if key != ("cross", 1):
                raise InputError("refit: needs each detector's mean. Add [moments], or drop it.")
            means = forecast.with_errors(key, measured, options.seed)
            refit = Refit(forecast, evidence, means, options.seed)
        if key not in sets:
            sets[key] = Cumulants(key, evidence, forecast, refit)
        measured = (refit.forecast if refit else forecast).with_errors(key, measured, options.seed)
        sets[key].add(measured)
        if measured.order <= keep_to:
            parts.setdefault(key, []).append(measured)
    close_all(sets.values())
    return Weighed(sets, {key: Measured.joined(own) for key, own in parts.items()}, refit)


def clues_of(model: Model, forecast: Forecast, weighed: Weighed, *, clicks: bool) -> Clues | None:
    means = weighed.kept.get(("cross", 1))
    if means is None or len(means.tuples) < model.modes:
        return None
    pairs = [weighed.kept[key] for key in (("cross", 2), ("repeated", 2)) if key in weighed.kept]

    def transposed() -> Light | None:
        if isinstance(model, SourceModel) and model.transfer.shape[1] == model.modes:
            return model.transposed().light(forecast.target)
        return None

    light = forecast.predictors[forecast.target].light
    return Clues(light, clicks, means, Measured.joined(pairs) if pairs else None, transposed)


def analyse(
    run: Run,
    options: Options,
    workers: Workers,
    progress: Progress,
    share: Callable[[dict[Key, Measured]], None] | None = None,
) -> Analysis:
    """`share`, if given, gets the cumulants of every order with their blocks."""
    with blaming(run.folder):
        lights, left_out = hypotheses_of(run.model, options)
    evidence = gather_evidence(run, lights[options.target], options, workers, progress)
    forecast = make_forecast(lights, evidence, options.seed, progress)
    weighed = weigh(evidence, forecast, options, options.order if share else 2)
    if share:
        share(weighed.kept)

    progress("Judging", 0)
    sets = sorted(
        weighed.sets.values(), key=lambda own: (own.family == "grouped", own.family, own.order)
    )
    judgement = judge(
        sets, evidence.shots, options, means_say_all=evidence.clicks and run.model.modes == 1
    )
    judged = weighed.refit.forecast if weighed.refit else forecast
    total = describe_total(evidence, judged.predictors, options.seed)
    fit = fit_loss_and_decoherence(
        run.model, lights, evidence, weighed.sets, weighed.kept, options.seed
    )
    clues = clues_of(run.model, forecast, weighed, clicks=evidence.clicks)
    diagnosis = diagnose(clues, evidence.survey, options.alpha)

    left_out |= dict.fromkeys(judgement.identical, "predicts the same as the target")
    notes = [*run.notes, *evidence.notes, *([] if evidence.clicks else glitch(total))]
    if few := sum(int(own.few_events.sum()) for own in sets):
        notes.append(
            f"{few:,} of {sum(len(own.tuples) for own in sets):,} cumulants rest on too few "
            "events for a bootstrap. They are marked as such, and their errors are at least "
            "those that the target predicts."
        )
    fitted = weighed.refit and {n: own.tolist() for n, own in weighed.refit.efficiencies.items()}
    summary = Summary(
        name=run.name,
        verdict=judgement.verdict,
        reasons=[*judgement.reasons, *dissent(total, judgement.nearest)],
        nearest=judgement.nearest,
        shots_to_decide=judgement.shots_to_decide,
        shots=evidence.shots,
        modes=run.model.modes,
        detector=run.detector,
        evidence=evidence.kinds,
        simulated=run.simulated,
        comparisons=[own.agreement(name) for own in sets for name in lights],
        rivals=judgement.rivals,
        rivals_left_out=left_out,
        fit=fit,
        efficiencies=fitted or None,
        findings=diagnosis.findings,
        total=total.cumulants if total else [],
        groups=[group.tolist() for grouping in evidence.groupings for group in grouping],
        notes=notes,
        inputs=run.hashes(),
        options=asdict(options) | {"rivals": list(lights)[1:]},
        seed=options.seed,
        version=__version__,
    )
    survey = evidence.survey
    timeline = None if survey is None else (survey.segment_sums, survey.segment_sizes)
    return Analysis(summary, sets, total, diagnosis, timeline)
