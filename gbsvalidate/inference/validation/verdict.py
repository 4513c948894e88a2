"""Pass, fail or inconclusive, and why."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from operator import add

import numpy as np

from gbsvalidate.inference.options import Options
from gbsvalidate.inference.schema import Rival, Verdict
from gbsvalidate.inference.significance import critical_value, upper_tail
from gbsvalidate.inference.validation.goodness_of_fit import goodness_of_fit, tolerance_p_value
from gbsvalidate.inference.validation.lead import Lead, lead_over, predicts_otherwise
from gbsvalidate.inference.validation.residuals import Residuals
from gbsvalidate.model.hypotheses import Hypothesis
from gbsvalidate.support.phrases import cumulants_named, listed, percent, sigmas

# Grouped counts and each higher order mostly repeat the noise of the pairs. Giving them full weight
# was measured to cost power, so each such step counts for this share.
_DISCOUNT = 0.1
_RIVALS_SHARE_OF_ALPHA = 0.8
_POWER = 0.9


@dataclass(frozen=True)
class Judgement:
    verdict: Verdict
    reasons: list[str]
    nearest: str | None
    rivals: dict[str, Rival]
    identical: list[str]
    shots_to_decide: int | None = None


def _head_to_head(sets: Sequence[Residuals], rival: Hypothesis) -> tuple[Lead, Rival]:
    parts: dict[int, list[Lead]] = {}
    for residuals in sorted(sets, key=lambda residuals: residuals.order):
        steps = residuals.order - 2 + (residuals.family == "grouped")
        parts.setdefault(residuals.order, []).append(
            lead_over(rival, residuals).times(_DISCOUNT**steps)
        )
    by_order = {str(order): reduce(add, leads) for order, leads in parts.items()}
    whole = reduce(add, by_order.values())
    each = {order: lead.sigma for order, lead in by_order.items()}
    return whole, Rival(lead=whole.lead, sigma=whole.sigma, sigma_by_order=each)


def judge(
    sets: Sequence[Residuals], shots: int, options: Options, *, means_say_all: bool = False
) -> Judgement:
    """The chances of all the ways to fail a true run add up to `options.alpha`.

    `means_say_all` is for a single click detector, whose cumulants all follow from its mean.
    """
    target, *rivals = options.target, *list(sets[0].predicted)[1:]
    # Order 1 measures the calibration of the loss, and says nothing of the kind of light.
    informative = [residuals for residuals in sets if residuals.order > 1 and not means_say_all]
    identical = [
        r.name
        for r in rivals
        if informative and not any(predicts_otherwise(residuals, r) for residuals in informative)
    ]
    duels = {
        r.name: _head_to_head(informative, r)
        for r in rivals
        if informative and r.name not in identical
    }
    leads_by_rival = {name: contrast for name, (contrast, _) in duels.items()}
    leads = {target: 0.0} | {name: contrast.lead for name, contrast in leads_by_rival.items()}
    nearest = min(leads, key=leads.__getitem__) if informative else None

    def judgement(verdict: Verdict, reasons: list[str], needed: int | None = None) -> Judgement:
        rivals = {name: rival for name, (_, rival) in duels.items()}
        return Judgement(verdict, reasons, nearest, rivals, identical, needed)

    for_rivals = options.alpha * _RIVALS_SHARE_OF_ALPHA * bool(leads_by_rival)
    failures = _rival_failures(leads_by_rival, sets[0], for_rivals, options)
    failures += _deviation_failures(sets, options.alpha - for_rivals, options)
    if failures:
        return judgement("fail", failures)
    agreement = _agreement_sentence(sets, options)
    if not informative or (options.rivals is None and not leads_by_rival):
        only_means = "The evidence says no more than the means, which tell no light from another."
        advice = "Every rival predicts the same as the target." if informative else only_means
        return judgement("inconclusive", [advice, agreement])
    if undecided := {
        n: lead for n, lead in leads_by_rival.items() if upper_tail(lead.sigma) > options.alpha
    }:
        wanted = critical_value(options.alpha) + critical_value(1 - _POWER)
        growth = max(
            min(wanted * lead.error / max(lead.separation, 1e-100), 1e9) ** 2
            for lead in undecided.values()
        )
        needed = int(float(f"{shots * max(2, growth):.2g}")) if shots * growth < 1e15 else None
        names = listed([f"{name} ({sigmas(lead.sigma)})" for name, lead in undecided.items()], "or")
        reasons = [
            f"The data do not tell {target} light from {names}.",
            f"About {needed:,} shots would decide, if the light is as calibrated; "
            f"this run has {shots:,}."
            if needed
            else "No feasible number of shots would decide.",
        ]
        return judgement("inconclusive", [*reasons, agreement], needed)
    if not leads_by_rival:
        return judgement(
            "pass", [agreement, "No rival was tested, so no other light is ruled out."]
        )
    closest = min(leads_by_rival, key=lambda name: leads_by_rival[name].sigma)
    summary = (
        f"{target.capitalize()} light fits better than every rival; the narrowest lead is "
        f"{sigmas(leads_by_rival[closest].sigma)}, over {closest} light."
    )
    return judgement("pass", [summary, agreement])


def _rival_failures(
    leads_by_rival: dict[str, Lead], means: Residuals, alpha: float, options: Options
) -> list[str]:
    """Most of alpha goes to the rivals that are hardest to tell from the target."""
    hardness = {name: max(lead.separation, 1e-100) ** -3 for name, lead in leads_by_rival.items()}
    miss = float(np.sum(means.value - means.predicted[means.target].value))
    brightness = None if options.refit else (miss, means.sums.summed_influence)
    nearer, drawn = {}, {}
    for name, lead in leads_by_rival.items():
        share = alpha * (
            0.98 * hardness[name] / sum(hardness.values()) + 0.02 / len(leads_by_rival)
        )
        if upper_tail(-lead.sigma) < share:
            nearer[name] = lead
        # Exact agreement is refuted by any shift towards a rival, not only one past halfway.
        elif not options.tolerance and upper_tail(shift := lead.shift(brightness)) < share:
            drawn[name] = shift
    if nearer:
        best, *others = sorted(nearer, key=lambda name: nearer[name].lead)
        also = f" So does {listed(others)} light." if others else ""
        return [
            f"{best.capitalize()} light fits the data better than {options.target} light, "
            f"by {sigmas(-nearer[best].sigma)}.{also}"
        ]
    return [
        f"The data depart from {options.target} light towards {name} light, by {sigmas(shift)}."
        for name, shift in sorted(drawn.items(), key=lambda item: -item[1])[:1]
    ]


def _deviation_failures(sets: Sequence[Residuals], alpha: float, options: Options) -> list[str]:
    failed = [
        residuals
        for residuals in sets
        if tolerance_p_value(residuals, residuals.order * options.tolerance) < alpha / len(sets)
    ]
    if not failed:
        return []
    first, *rest = sorted(failed, key=lambda residuals: residuals.order)
    deviation = percent(goodness_of_fit(first, [first.target])[0].deviation)
    allowed = f"the {percent(first.order * options.tolerance)} allowed" if options.tolerance else ""
    verb = "does" if len(rest) == 1 else "do"
    more = f" So {verb} {len(rest)} more of the {len(sets)} comparisons." if rest else ""
    return [
        f"{cumulants_named(*first.key).capitalize()} miss {options.target} light by "
        f"{deviation}, significantly more than {allowed or 'exact agreement allows'}." + more
    ]


def _agreement_sentence(sets: Sequence[Residuals], options: Options) -> str:
    order = min(2, max(residuals.order for residuals in sets))
    rows = [
        goodness_of_fit(residuals, [residuals.target])[0]
        for residuals in sets
        if residuals.order == order
    ]
    clear = [row.deviation for row in rows if row.p_value < options.alpha]
    bound = f"the tolerance of {percent(options.tolerance)} per order"
    sentence = f"No order misses {options.target} light significantly"
    if not options.tolerance:
        return f"{sentence}."
    miss = f"; at order {order} the miss is up to {percent(max(clear))}" if clear else ""
    return f"{sentence} beyond {bound}{miss}."
