"""A seeded slice of benchmarks/error_rates.py. The bounds allow for its small number of trials."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats
from spoofs import classical_row, layouts, squeezed_layouts, squeezed_row
from trials import Setting, error_rates, power

from gbsvalidate.model.detectors import THRESHOLD

TRIALS = 36


@pytest.mark.parametrize(
    "setting",
    [
        Setting("squeezed", 6, 2, 0.15, 2000),
        Setting("squashed", 6, 2, 1.6, 10_000),
        Setting("squashed", 40, 40, 1.0, 2000, detector=THRESHOLD),
        Setting("squashed", 6, 2, 1.2, 20_000, memory=0.7),
    ],
)
def test_false_alarms_and_coverage(setting):
    tallies = error_rates(setting, range(TRIALS))
    for name in tallies.keys() & {"fails 0.05", "rival passes", "findings", "differ"}:
        assert sum(tallies[name]) <= stats.binom.ppf(0.99, TRIALS, 0.05), name
    for name in tallies.keys() & {"cumulants", "slopes", "deviations"}:
        assert 0.89 < np.mean(tallies[name]) <= 0.995, name
    assert "cumulants" in tallies or np.mean(tallies["few"]) == 1


def test_a_spoof_is_caught_sooner_than_by_the_slope():
    caught = power(Setting("squeezed", 8, 2, 1.2, 1500), trials=48)
    assert caught["exact 0.05"] > caught["slope 0.05"] + 0.05


@pytest.mark.parametrize("row", [0, 2, 6])
def test_classical_light_on_a_wrong_calibration_is_not_certified(row):
    _, _, *rates = classical_row(replace(layouts()[row], shots=(2000, 20_000)), 24)
    assert rates == ["0.0"] * 4


def test_squeezed_light_with_wrong_loss_and_jitter_is_not_called_classical():
    _, _, nearer, passes, _ = squeezed_row(replace(squeezed_layouts()[2], shots=(500, 10_000)), 24)
    assert nearer == "0.0"
    assert float(passes) >= 40
