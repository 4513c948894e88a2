"""Results in words, and numbers rounded to their errors."""

from collections import Counter
from collections.abc import Sequence
from math import floor, log10
from typing import TYPE_CHECKING

from gbsvalidate.support.phrases import modes_named, rounded

if TYPE_CHECKING:
    from gbsvalidate.inference.gate.outcome import Outcome
    from gbsvalidate.inference.schema import Agreement, ComparisonSummary, Summary

NONE = "–"
NEXT_TO_NOTHING = (
    "† next to nothing is predicted, so this is relative to the usual size of the order"
)


def _to_error(values: Sequence[float], error: float) -> tuple[list[str], str]:
    """The values down to the error's second digit, and the power of ten that they share."""
    size = max(error, *map(abs, values))
    power = floor(log10(size)) if size and not 1e-5 <= size < 1e6 else 0
    last = floor(log10(error / 3)) if error > 0 else floor(log10(size or 1)) - 3
    places = min(8, max(0, power - last))
    words = [f"{round(value, -last) / 10.0**power + 0:,.{places}f}" for value in values]
    return [word.replace("-", "−") for word in words], f"e{power}".replace("-", "−") * bool(power)


def to_error(value: float, error: float) -> str:
    (word,), power = _to_error([value], error)
    return word + power


def with_error(value: float, error: float) -> str:
    (word, reach), power = _to_error([value, error], error)
    return f"({word} ± {reach}){power}" if power else f"{word} ± {reach}"


def with_interval(value: float | None, interval: Sequence[float] | None, unit: str = "") -> str:
    """A value with its 95 % interval. The unit "%" scales both."""
    if value is None or interval is None:
        return NONE
    middle, low, high = (end * (100 if unit else 1) for end in (value, *interval))
    words, power = _to_error([middle, low, high], (high - low) / 2)
    middle_word, low_word, high_word = (word + power for word in words)
    return f"{middle_word}{f' {unit}' * bool(unit)} [{low_word}, {high_word}]"


def slope(row: "Agreement") -> str:
    return with_interval(row.slope, row.slope_interval)


def deviation(row: "Agreement") -> str:
    return with_interval(row.deviation, row.deviation_interval, "%") + "†" * row.next_to_nothing


def caveat(row: "Agreement") -> str:
    return ", ".join(["few events"] * row.few_events + ["approximate"] * row.approximate)


def correlation(value: float | None) -> str:
    return NONE if value is None else f"{round(value, 3) + 0:.3f}".replace("-", "−")


def chance(value: float) -> str:
    return "< 1e−9" if value < 1e-9 else rounded(value)


def subject(summary: "Summary") -> str:
    counted = summary.counter.description
    shots = f"{summary.shots:,} {'simulated ' * bool(summary.simulated)}shots"
    given = "" if "shots" in summary.evidence else f", as {' and '.join(summary.evidence)}"
    return f"{shots} of {counted} in {summary.modes:,} mode{'s' * (summary.modes > 1)}{given}"


def ranking(summary: "Summary") -> list[str]:
    """The hypotheses that were told apart, from the nearest."""
    leads = {summary.options["target"]: 0.0} | {n: r.lead for n, r in summary.rivals.items()}
    return sorted(leads, key=leads.__getitem__)


def headline(summary: "Summary", hypothesis: str | None = None) -> "Agreement":
    """The comparison that stands for a run: pairs if there are any that give a slope."""
    target = summary.agreements()
    best = min(target, key=lambda row: (row.order != 2, row.slope is None, -row.count))
    return summary.agreements(hypothesis)[target.index(best)]


def differs_from(summary: "ComparisonSummary", place: int) -> str:
    others = [pair.first + 1 for pair in summary.pairs if pair.second == place and pair.different]
    return ", ".join(f"run {other}" for other in others) or NONE


def tally(outcomes: Sequence["Outcome"]) -> str:
    counts = Counter(outcome.status for outcome in outcomes)
    parts = ", ".join(f"{count} {status}" for status, count in counts.items())
    return f"{len(outcomes)} run{'s' * (len(outcomes) > 1)}: {parts}."


def mode_range(modes: Sequence[int]) -> str:
    if len(modes) > 2 and list(modes) == list(range(modes[0], modes[-1] + 1)):
        return f"modes {modes[0]} to {modes[-1]}"
    return modes_named(modes)
