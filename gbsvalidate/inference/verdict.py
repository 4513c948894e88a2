"""Pass, fail or inconclusive, and why."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from operator import add

from gbsvalidate.inference.agreement import Cumulants
from gbsvalidate.inference.contrast import Contrast
from gbsvalidate.inference.distance import tail, threshold
from gbsvalidate.inference.options import Options
from gbsvalidate.inference.schema import Rival, Verdict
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


def _head_to_head(sets: Sequence[Cumulants], rival: str) -> tuple[Contrast, Rival]:
    parts: dict[int, list[Contrast]] = {}
    for own in sorted(sets, key=lambda own: own.order):
        steps = own.order - 2 + (own.family == "grouped")
        parts.setdefault(own.order, []).append(own.contrast(rival).times(_DISCOUNT**steps))
    by_order = {str(order): reduce(add, own) for order, own in parts.items()}
    whole = reduce(add, by_order.values())
    each = {order: own.sigma for order, own in by_order.items()}
    return whole, Rival(lead=whole.lead, sigma=whole.sigma, sigma_by_order=each)


def judge(
    sets: Sequence[Cumulants], shots: int, options: Options, *, means_say_all: bool = False
) -> Judgement:
    """The chances of all the ways to fail a true run add up to `options.alpha`.

    `means_say_all` is for a single click detector, whose cumulants all follow from its mean.
    """
    target, *names = sets[0].predicted
    # Order 1 measures the calibration of the loss, and says nothing of the kind of light.
    telling = [own for own in sets if own.order > 1 and not means_say_all]
    identical = [n for n in names if telling and not any(own.differs(n) for own in telling)]
    duels = {n: _head_to_head(telling, n) for n in names if telling and n not in identical}
    contrasts = {name: contrast for name, (contrast, _) in duels.items()}
    leads = {target: 0.0} | {name: contrast.lead for name, contrast in contrasts.items()}
    nearest = min(leads, key=leads.__getitem__) if telling else None

    def judgement(verdict: Verdict, reasons: list[str], needed: int | None = None) -> Judgement:
        rivals = {name: rival for name, (_, rival) in duels.items()}
        return Judgement(verdict, reasons, nearest, rivals, identical, needed)

    for_rivals = options.alpha * _RIVALS_SHARE_OF_ALPHA * bool(contrasts)
    failures = _rival_failures(contrasts, sets[0], for_rivals, options)
    failures += _deviation_failures(sets, options.alpha - for_rivals, options)
    if failures:
        return judgement("fail", failures)
    agreement = _agreement_sentence(sets, options)
    if not telling or (options.rivals is None and not contrasts):
        only_means = "The evidence says no more than the means, which tell no light from another."
        advice = "Every rival predicts the same as the target." if telling else only_means
        return judgement("inconclusive", [advice, agreement])
    if undecided := {n: own for n, own in contrasts.items() if tail(own.sigma) > options.alpha}:
        wanted = threshold(options.alpha) + threshold(1 - _POWER)
        growth = max(
            min(wanted * own.error / max(own.separation, 1e-100), 1e9) ** 2
            for own in undecided.values()
        )
        needed = int(float(f"{shots * max(2, growth):.2g}")) if shots * growth < 1e15 else None
        rivals = listed([f"{name} ({sigmas(own.sigma)})" for name, own in undecided.items()], "or")
        reasons = [
            f"The data do not tell {target} light from {rivals}.",
            f"About {needed:,} shots would decide, if the light is as calibrated; "
            f"this run has {shots:,}."
            if needed
            else "No feasible number of shots would decide.",
        ]
        return judgement("inconclusive", [*reasons, agreement], needed)
    if not contrasts:
        return judgement(
            "pass", [agreement, "No rival was tested, so no other light is ruled out."]
        )
    closest = min(contrasts, key=lambda name: contrasts[name].sigma)
    lead = (
        f"{target.capitalize()} light fits better than every rival; the narrowest lead is "
        f"{sigmas(contrasts[closest].sigma)}, over {closest} light."
    )
    return judgement("pass", [lead, agreement])


def _rival_failures(
    contrasts: dict[str, Contrast], means: Cumulants, alpha: float, options: Options
) -> list[str]:
    """Most of alpha goes to the rivals that are hardest to tell from the target."""
    hardness = {name: max(own.separation, 1e-100) ** -3 for name, own in contrasts.items()}
    brightness = None if options.refit else means.summed_miss()
    nearer, drawn = {}, {}
    for name, own in contrasts.items():
        share = alpha * (0.98 * hardness[name] / sum(hardness.values()) + 0.02 / len(contrasts))
        if tail(-own.sigma) < share:
            nearer[name] = own
        # Exact agreement is refuted by any shift towards a rival, not only one past halfway.
        elif not options.tolerance and tail(shift := own.shift(brightness)) < share:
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


def _deviation_failures(sets: Sequence[Cumulants], alpha: float, options: Options) -> list[str]:
    failed = [own for own in sets if own.p_value(own.order * options.tolerance) < alpha / len(sets)]
    if not failed:
        return []
    first, *rest = sorted(failed, key=lambda own: own.order)
    deviation = percent(first.agreement(options.target).deviation)
    allowed = f"the {percent(first.order * options.tolerance)} allowed" if options.tolerance else ""
    verb = "does" if len(rest) == 1 else "do"
    more = f" So {verb} {len(rest)} more of the {len(sets)} comparisons." if rest else ""
    return [
        f"{cumulants_named(*first.key).capitalize()} miss {options.target} light by "
        f"{deviation}, significantly more than {allowed or 'exact agreement allows'}." + more
    ]


def _agreement_sentence(sets: Sequence[Cumulants], options: Options) -> str:
    order = min(2, max(own.order for own in sets))
    rows = [own.agreement(options.target) for own in sets if own.order == order]
    clear = [row.deviation for row in rows if row.p_value < options.alpha]
    bound = f"the tolerance of {percent(options.tolerance)} per order"
    sentence = f"No order misses {options.target} light significantly"
    if not options.tolerance:
        return f"{sentence}."
    miss = f"; at order {order} the miss is up to {percent(max(clear))}" if clear else ""
    return f"{sentence} beyond {bound}{miss}."
