"""How a run stands in a check: its verdict, held against what was expected and recorded."""

from dataclasses import dataclass
from typing import Literal

from gbsvalidate.inference.baseline import Baseline
from gbsvalidate.inference.schema import Summary

Status = Literal["pass", "inconclusive", "fail", "error", "crash"]

# From best to worst.
EXIT_STATUS: dict[Status, int] = {"pass": 0, "inconclusive": 3, "fail": 1, "error": 2, "crash": 4}


@dataclass(frozen=True)
class Outcome:
    name: str
    status: Status
    messages: list[str]
    summary: Summary | None = None
    expect: str | None = None


def outcome_of(
    name: str, summary: Summary, expect: str | None, baseline: Baseline | None
) -> Outcome:
    status: Status = "inconclusive" if summary.verdict == "inconclusive" else "fail"
    messages = summary.reasons[:1]
    if summary.verdict == (expect or "pass"):
        status = "pass"
        messages = [f"The verdict is {expect}, as expected."] * (
            summary.verdict != "pass"
        ) + messages
    elif expect:
        messages = [f"Expected {expect}, but the verdict is {summary.verdict}.", *messages]
    if baseline is not None:
        if (entry := baseline.runs.get(name)) is None or not entry.measures_alike(summary):
            why = "is not in it" if entry is None else "was recorded with another target or refit"
            messages.append(f"Not held against the baseline: this run {why}.")
        elif regressions := entry.regressions(summary):
            status, messages = "fail", [*regressions[:2], *messages]
    return Outcome(name, status, messages, summary, expect)
