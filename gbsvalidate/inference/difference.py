"""Whether runs differ: directly where they share a circuit, or else by their deviations."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from gbsvalidate.data.run import Run
from gbsvalidate.estimate.measured import Measured
from gbsvalidate.estimate.summaries import find_rows
from gbsvalidate.inference.distance import Distance, Noise, block_variance, tail, threshold
from gbsvalidate.inference.evidence import Key
from gbsvalidate.inference.schema import Change, ComparisonSummary, MovedMode, Pair, Summary
from gbsvalidate.support.errors import InputError
from gbsvalidate.support.phrases import cumulants_named, listed, modes_named, percent
from gbsvalidate.support.version import __version__
from gbsvalidate.theory.field import Field
from gbsvalidate.theory.model import Model, SourceModel

_SAME_CIRCUIT_OVERLAP = 0.99
_MOVED_MODES_SHOWN = 5

Kept = dict[Key, Measured]
Deviation = tuple[float, float, float]
"""A deviation and the ends of its 95 % interval."""


@dataclass(frozen=True, eq=False)
class Sample:
    """A run's place in the list, its summary, and the cumulants to compare directly, if any."""

    place: int
    summary: Summary
    measured: Kept


def same_circuit(a: Run, b: Run) -> bool:
    """Whether the calibrations agree but for small changes, the loss and the outputs' phases."""
    if (a.detector, a.model.modes) != (b.detector, b.model.modes):
        return False
    if isinstance(a.model, SourceModel) and isinstance(b.model, SourceModel):
        x, y = a.model.transfer, b.model.transfer
    else:
        x, y = _moments(a.model), _moments(b.model)
    if x.shape != y.shape:
        return False
    overlap = np.abs(np.sum(x.conj() * y, axis=1)).sum()
    return bool(overlap >= _SAME_CIRCUIT_OVERLAP * np.linalg.norm(x) * np.linalg.norm(y))


def _moments(model: Model) -> np.ndarray:
    field = model.light("squeezed").parts[0]
    assert isinstance(field, Field)
    return np.hstack([field.N, field.M])


def plan_pairs(runs: Sequence[Run]) -> list[tuple[int, int, bool]]:
    """(first, second, directly): each run against the last and the first of its circuit.

    The last shows a jump, and the first a slow creep. A new circuit goes against the run before.
    """
    circuits: list[list[int]] = []
    pairs = []
    for place, run in enumerate(runs):
        if mates := next((own for own in circuits if same_circuit(runs[own[0]], run)), None):
            pairs += [(mate, place, True) for mate in sorted({mates[0], mates[-1]})]
            mates.append(place)
        else:
            pairs += [(place - 1, place, False)] * (place > 0)
            circuits.append([place])
    return pairs


def _shared(a: Sample, b: Sample) -> dict[Key, tuple[Measured, Measured]]:
    shared = {}
    for key in a.measured.keys() & b.measured.keys():
        if key[0] != "grouped" or a.summary.groups == b.summary.groups:
            rows = find_rows(b.measured[key].tuples, a.measured[key].tuples)
            if (found := rows >= 0).any():
                shared[key] = a.measured[key].take(found), b.measured[key].take(rows[found])
    return dict(sorted(shared.items(), key=lambda item: item[0][::-1]))


def _variances(a: Measured, b: Measured) -> tuple[np.ndarray, np.ndarray]:
    """Of the difference: as each run shows it, and if both runs had their pooled noise."""
    own = [block_variance(run.influence) for run in (a, b)]
    pooled = (own[0] * a.shots**2 + own[1] * b.shots**2) / (a.shots * b.shots)
    return own[0] + own[1], pooled


def compare_pair(a: Sample, b: Sample, alpha: float) -> Pair:
    shared = _shared(a, b)
    changes = (
        _direct(shared, a.summary, alpha) if shared else _by_models(a.summary, b.summary, alpha)
    )
    if not changes:
        raise InputError(
            f"runs: {a.summary.name} and {b.summary.name} have no family of cumulants in common. "
            "Give both shots, or the same kind of summary."
        )
    return Pair(
        first=a.place,
        second=b.place,
        basis="direct" if shared else "models",
        different=any(change.significant for change in changes),
        changes=changes,
        moved_modes=_moved_modes(shared, a.summary.modes),
    )


def _direct(
    shared: dict[Key, tuple[Measured, Measured]], run: Summary, alpha: float
) -> list[Change]:
    """A two-sample test for each family and order, with weights from the pooled means alone."""
    changes = []
    for (family, order), (old, new) in shared.items():
        spreads = np.ones(max(run.modes, len(run.groups)))
        if means := shared.get(("grouped" if family == "grouped" else "cross", 1)):
            pooled = np.average([m.value for m in means], axis=0, weights=[m.shots for m in means])
            bunched = run.detector == "pnr" and family != "grouped"
            spreads[means[0].tuples[:, 0]] = pooled * (1 + pooled * bunched)
        weights = 1 / (spreads[old.tuples].prod(axis=1) + 1 / min(old.shots, new.shots))
        weights /= (old.one_event * old.shots) ** 2
        # Stand-in blocks of published moments are the same noise in both runs, unless shifted.
        pulls = np.roll(new.influence, 1, axis=1) - old.influence
        columns = np.column_stack([pulls, new.value - old.value])
        seen, expected = _variances(old, new)
        expected = np.maximum(expected, np.maximum(old.one_event, new.one_event) ** 2)
        weighted, plain = (
            Distance.of(
                (columns.T * w) @ columns, Noise(w @ seen, w @ expected, w**2 @ expected**2)
            )
            for w in (weights, np.ones(len(weights)))
        )
        scale = max((old.value @ old.value + new.value @ new.value) / 2, expected.sum())
        size, interval = plain.relative_to(scale)
        changes.append(
            Change(
                family=family,
                order=order,
                count=len(weights),
                size=size,
                size_interval=interval,
                p_value=weighted.p_value(),
                significant=weighted.p_value() < alpha / len(shared),
            )
        )
    return changes


def _moved_modes(shared: dict[Key, tuple[Measured, Measured]], modes: int) -> list[MovedMode]:
    """Ranked by the change of a mode's mean, or of its pairs, whichever is clearer."""
    excess, terms, sigmas, mean_change = np.zeros((4, modes))
    for (family, order), (old, new) in shared.items():
        if family == "grouped" or order > 2:
            continue
        variance = np.max([*_variances(old, new), old.one_event**2], axis=0)
        squares = (new.value - old.value) ** 2 / variance
        if order == 1:
            sigmas[old.tuples[:, 0]] = np.sqrt(squares)
            mean_change[old.tuples[:, 0]] = (new.value - old.value) / old.value.clip(old.one_event)
        else:
            for column in old.tuples.T[: 1 + (family == "cross")]:
                excess += np.bincount(column, squares, modes)
                terms += np.bincount(column, minlength=modes)
    sigmas = np.maximum(sigmas, np.sqrt(excess) - np.sqrt(terms))
    return [
        MovedMode(mode=mode, mean_change=mean_change[mode], sigma=sigmas[mode])
        for mode in np.argsort(-sigmas, stable=True)[:_MOVED_MODES_SHOWN].tolist()
        if sigmas[mode]
    ]


def deviations(summary: Summary) -> dict[Key, Deviation]:
    rows = summary.agreements()
    return {(row.family, row.order): (row.deviation, *row.deviation_interval) for row in rows}


def chance_of_rise(old: Deviation, new: Deviation) -> float:
    """The chance that `new` lies so far above `old` though nothing changed."""
    (before, _, high), (after, low, _) = np.square(old), np.square(new)
    error = np.hypot(high - before, after - low) / threshold(0.025)
    return tail((after - before) / max(error, 1e-300))


def _by_models(a: Summary, b: Summary, alpha: float) -> list[Change]:
    old, new = deviations(a), deviations(b)
    counts = {(row.family, row.order): row.count for row in b.agreements()}
    keys, changes = [key for key in old if key in new], []
    for key in keys:
        chance = 2 * min(chance_of_rise(old[key], new[key]), chance_of_rise(new[key], old[key]))
        changes.append(
            Change(
                family=key[0],
                order=key[1],
                count=counts[key],
                size=new[key][0] - old[key][0],
                size_interval=None,
                p_value=min(1, chance),
                significant=chance < alpha / len(keys),
            )
        )
    return changes


def summarise(runs: list[Summary], pairs: list[Pair], alpha: float) -> ComparisonSummary:
    differing = [pair for pair in pairs if pair.different]
    reasons = [_sentence(pair, runs) for pair in differing[:2]]
    if len(differing) > 2:
        reasons.append(f"In all, {len(differing)} of the {len(pairs)} compared pairs differ.")
    if not differing:
        reasons.append(f"No run differs significantly from another, at alpha = {alpha:g}.")
    if any(pair.basis == "models" for pair in pairs):
        reasons.append(
            "Runs of different circuits or sizes, or with no cumulants in common, cannot "
            "be compared directly. They are compared by their agreement with their own models."
        )
        if len(targets := sorted({run.options["target"] for run in runs})) > 1:
            reasons.append(f"Their targets differ: {listed(targets)} light.")
    return ComparisonSummary(
        verdict="different" if differing else "same",
        reasons=reasons,
        alpha=alpha,
        pairs=pairs,
        runs=runs,
        version=__version__,
    )


def _sentence(pair: Pair, runs: list[Summary]) -> str:
    old, new = (f"{runs[place].name} (run {place + 1})" for place in (pair.first, pair.second))
    change = min((own for own in pair.changes if own.significant), key=lambda own: own.order)
    what = cumulants_named(change.family, change.order)
    if pair.basis == "models":
        before, after = (
            percent(deviations(runs[place])[change.family, change.order][0])
            for place in (pair.first, pair.second)
        )
        how = "worse" if change.size > 0 else "better"
        return (
            f"{new} agrees {how} with its model than {old}: {what} miss by {after}, not {before}."
        )
    moved = [own.mode for own in pair.moved_modes[:3] if own.sigma > 3]
    most = f", most of all in {modes_named(moved)}" if moved else ""
    return f"{new} differs from {old}: {what} changed by {percent(change.size)}{most}."
