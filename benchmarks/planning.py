"""Plans held against simulated runs, and the classical cost of the published machines.

python benchmarks/planning.py shots [--trials 30] [--rows 0 1 …]
python benchmarks/planning.py mockup [--trials 12] [--rows 0 1 …]
python benchmarks/planning.py published FOLDER
"""

import argparse
import json
from pathlib import Path

import numpy as np
from timing import print_table
from trials import Bench, Setting

import gbsvalidate as gv
from gbsvalidate.data.run import calibration_of
from gbsvalidate.inference.options import Options
from gbsvalidate.inference.planning import cost
from gbsvalidate.inference.planning.analysis import needs_of
from gbsvalidate.inference.validation.orders import correlation_order
from gbsvalidate.model.circuits import random_model
from gbsvalidate.model.detectors import PNR, THRESHOLD
from gbsvalidate.model.mockups import MOCKUPS

CIRCUITS = [
    {"modes": 8, "sources": 4, "squeezing": 0.25, "transmission": 0.6},
    {"modes": 8, "sources": 4, "squeezing": 0.7, "transmission": 0.6},
    {"modes": 6, "sources": 2, "squeezing": 1.4, "transmission": 0.6},
    {"modes": 6, "sources": 3, "squeezing": 1.2, "transmission": 0.4},
]
SETTINGS = [(circuit, detector) for circuit in CIRCUITS for detector in (PNR, THRESHOLD)]
FACTORS = (1 / 1.5, 1, 1.5)
MOST_SHOTS = 15_000
PUBLISHED = {
    "jiuzhang1": "Jiuzhang 1",
    "borealis-72": "Borealis, 72 modes",
    "jiuzhang2-0.6W": "Jiuzhang 2, 0.6 W",
    "jiuzhang2-1.65W": "Jiuzhang 2, 1.65 W",
    "borealis-216-high": "Borealis, 216 modes",
}


def _bench(model, detector, shots, order):
    setting = Setting("squeezed", model.modes, len(model.squeezing), 0, shots, detector)
    return Bench(setting, model=model, options=Options(order=order))


def _shown(bench, shots, goal):
    """Whether these shots show a claim, by its name, or an order."""
    weighed = bench.weigh(bench.evidence(shots))
    if isinstance(goal, int):
        return correlation_order(weighed.equations, bench.options.alpha) >= goal
    claims = bench.standings(weighed).claims([], bench.options)
    return any(claim.name == goal and claim.status == "shown" for claim in claims)


def share_shown(model, detector, goal, shots, trials, factors=FACTORS):
    """For each factor on `shots`, the share of true runs that show `goal`."""
    lengths = [max(64, round(factor * shots)) for factor in factors]
    bench = _bench(model, detector, max(lengths), goal if isinstance(goal, int) else 2)
    runs = map(bench.draw, range(1000, 1000 + trials))
    return np.mean([[_shown(bench, run[:n], goal) for n in lengths] for run in runs], axis=0)


def share_failed(model, detector, shots, trials):
    """Of runs that are the pairs mock-up."""
    bench = _bench(model, detector, shots, Options().order)
    mockup = MOCKUPS["pairs"](model.light("squeezed"), detector)
    runs = (np.hstack(list(mockup.batches(shots, 1000 + seed))).T for seed in range(trials))
    return np.mean([bench.verdict(bench.weigh(bench.evidence(run))) == "fail" for run in runs])


def leads_over_pairs(model, detector, shots):
    """Of one true run, at orders 2 and 3."""
    pairs = MOCKUPS["pairs"](model.light("squeezed"), detector).batches(shots, 1)
    run = gv.Run(
        _bench(model, detector, shots, 3).draw(2),
        transfer=model.transfer,
        squeezing=model.squeezing,
        mockups=[{"samples": np.hstack(list(pairs)).T}],
        **detector.settings,
    )
    return gv.validate(run, order=3, rivals=[]).mockups.sigma[1:]


def _planned(rows):
    for circuit, detector in (SETTINGS[row] for row in rows):
        model = random_model(seed=0, **circuit)
        label = "{sources}/{modes}, r = {squeezing}, η = {transmission}".format(**circuit)
        yield [label, detector.counted], model, detector, needs_of(model, detector, Options(), None)


def shot_rows(rows, trials):
    for label, model, detector, needs in _planned(rows):
        goals = {claim.name: claim.shots for claim in needs.claims}
        goals |= {goal.order: goal.shots_to_show for goal in needs.orders}
        for goal, shots in goals.items():
            if shots and shots <= MOST_SHOTS:
                shares = share_shown(model, detector, goal, shots, trials)
                yield [*label, goal, f"{shots:,}", *(f"{share:.0%}" for share in shares)]


def mockup_rows(rows, trials):
    for label, model, detector, needs in _planned(rows):
        shots = needs.orders[1].shots
        failed = share_failed(model, detector, shots, trials)
        sigmas = leads_over_pairs(model, detector, shots)
        yield [*label, f"{shots:,}", f"{failed:.0%}", *(f"{sigma:.1f} σ" for sigma in sigmas)]


def write_published(folder):
    costs = [
        cost.classical_cost(name, calibration_of(folder / run).model).model_dump()
        for run, name in PUBLISHED.items()
    ]
    rounded = json.loads(json.dumps(costs), parse_float=lambda text: float(f"{float(text):.6g}"))
    lines = ",\n".join(map(json.dumps, rounded))
    Path(cost.__file__).with_name("published.json").write_text(f"[\n{lines}\n]\n", encoding="utf-8")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=["shots", "mockup", "published"])
    parser.add_argument("folder", nargs="?", type=Path, help="holds the published runs")
    parser.add_argument("--trials", type=int)
    parser.add_argument("--rows", type=int, nargs="+", default=range(len(SETTINGS)))
    given = parser.parse_args()
    if given.study == "published":
        write_published(given.folder)
    elif given.study == "shots":
        header = ["sources/modes", "of", "goal", "planned", "shown at ÷ 1.5", "at × 1", "at × 1.5"]
        print_table(header, shot_rows(given.rows, given.trials or 30))
    else:
        header = ["sources/modes", "of", "planned, order 3", "fails", "run's lead, 2", "and 3"]
        print_table(header, mockup_rows(given.rows, given.trials or 12))


if __name__ == "__main__":
    main()
