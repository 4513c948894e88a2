import numpy as np
import pytest
from numpy.testing import assert_allclose
from oracles import cumulant_from, random_transfer
from runs import draw

from gbsvalidate.model.calibration import SourceModel
from gbsvalidate.model.detectors import PNR, THRESHOLD

REPEATS, SHOTS = 500, 1000


def estimates(counts, row, *, factorial):
    """The plug-in cumulant in each repeat of the experiment."""

    def moment(block):
        falling = [counts[mode] - factorial * block[:k].count(mode) for k, mode in enumerate(block)]
        return np.prod(falling, axis=0).mean(axis=-1)

    return cumulant_from(moment, row)


@pytest.fixture(scope="module")
def light_and_photons():
    transfer = random_transfer(np.random.default_rng(0), 4, 4)
    light = SourceModel(transfer, [0.4] * 4, displacement=[1, 0.8j, -1, 0.5]).light("squeezed")
    return light, draw(light, REPEATS * SHOTS).T.reshape(4, REPEATS, SHOTS)


@pytest.mark.parametrize("detector", [PNR, THRESHOLD])
def test_predicted_variances_against_repeated_experiments(light_and_photons, detector):
    light, photons = light_and_photons
    counts = photons.clip(max=detector.ceiling).astype(float)
    for row in ([0], [0, 1], [2, 2], [0, 1, 2], [1, 1, 3], [0, 1, 2, 3]):
        measured = SHOTS * estimates(counts, row, factorial=detector.resolving).var(ddof=1)
        # 500 repeats give a variance to 6 %, or somewhat worse where the tails are heavy.
        assert_allclose(measured, detector.shot_noise(light, np.array([row]))[0], rtol=0.25)


def test_closed_forms_for_poisson_counts():
    """The factorial cumulant of powers p has the variance ∏ pᵢ! λᵢ^pᵢ."""
    light = SourceModel(np.eye(2), [0, 0], displacement=np.sqrt([2, 3])).light("squeezed")
    for row, expected in (([0], 2), ([0, 1], 6), ([1, 1], 18), ([0, 0, 1], 24), ([0] * 4, 384)):
        assert_allclose(PNR.shot_noise(light, np.array([row]))[0], expected)
