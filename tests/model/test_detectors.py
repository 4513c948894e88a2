"""Multiplexed and saturating detectors, against tables of photon numbers from thewalrus."""

from itertools import combinations_with_replacement
from math import comb

import numpy as np
import pytest
from numpy.testing import assert_allclose
from oracles import cumulant_of, random_transfer
from scipy import signal, special, stats
from thewalrus.quantum import density_matrix

import gbsvalidate as gv
from gbsvalidate.model.calibration import SourceModel
from gbsvalidate.model.circuits import random_model
from gbsvalidate.model.detectors import PNR, THRESHOLD, make_detector
from gbsvalidate.model.hypotheses import HYPOTHESES

CUTOFF = 22
T = random_transfer(np.random.default_rng(0), 2, 2)
ALPHA, DARK = np.array([0.4 + 0.2j, -0.3j]), np.array([0.05, 0.0])
MODEL = SourceModel(T, [0.5, 0.35], displacement=ALPHA, dark_counts=DARK)


def bins(count):
    return make_detector("multiplexed", bins=count)


def saturation(count):
    return make_detector("pnr", saturation=count)


def response(detector):
    """P(count | photons), by Stirling numbers of the second kind or by clipping."""
    k, n = np.indices((detector.ceiling + 1, CUTOFF))
    if detector.kind == "pnr":
        return 1.0 * (k == np.minimum(n, detector.ceiling))
    return special.perm(detector.bins, k) * special.stirling2(n, k) / float(detector.bins) ** n


def photon_table(hypothesis):
    table = np.outer(*stats.poisson.pmf(np.arange(CUTOFF), DARK[:, None]))
    n = np.sinh(MODEL.squeezing) ** 2
    for lit in np.eye(2) if hypothesis == "distinguishable" else np.ones((1, 2)):
        inputs = gv.GaussianState(np.diag(lit * n), -np.diag(lit * np.sqrt(n + n**2)), lit * ALPHA)
        state = inputs.through(T)
        rho = density_matrix(state.means(), state.covariance(), cutoff=CUTOFF)
        part = np.einsum("iijj->ij", rho).real
        table = signal.convolve2d(table, part)[:CUTOFF, :CUTOFF]
    return table


@pytest.fixture(scope="module", params=["squeezed", "distinguishable"])
def light_and_table(request):
    return MODEL.light(request.param), photon_table(request.param)


@pytest.mark.parametrize("detector", [bins(2), bins(8), saturation(1), saturation(3)], ids=repr)
def test_predictions_against_a_table(light_and_table, detector):
    light, table = light_and_table
    chances = response(detector) @ table @ response(detector).T
    counts, weights = np.indices(chances.shape).reshape(2, -1).T, chances.ravel()
    for order in range(1, 5):
        tuples = np.array(list(combinations_with_replacement(range(2), order)))
        _, cumulants, moments = detector.predict(light, tuples)
        assert_allclose(cumulants, [cumulant_of(counts, weights, t) for t in tuples], atol=2e-6)
        assert_allclose(moments, [weights @ counts[:, t].prod(axis=1) for t in tuples], rtol=1e-5)
    centred = (counts - weights @ counts).prod(axis=1)
    variance = weights @ centred**2 - (weights @ centred) ** 2
    assert_allclose(detector.shot_noise(light, np.array([[0, 1]]))[0], variance, rtol=1e-5)
    below = detector.count_distribution(light, 0, detector.ceiling)
    assert_allclose(below, chances.sum(axis=1)[:-1], atol=1e-8)

    totals, sums = detector.totals(light, (np.arange(2),), shots=1000, seed=0), counts.sum(axis=1)
    exact = np.bincount(sums, weights)
    found, errors = totals.distribution(len(exact))
    assert (np.abs(found - exact) < 5 * errors + 1e-7).all()
    ordinary = [cumulant_of(sums[:, None], weights, [0] * order) for order in (1, 2, 3)]
    third = totals.predict(np.zeros((1, 3), int))
    compared = np.dot([2, -3, 1], ordinary) if detector.resolving else ordinary[2]
    assert abs(third.value[0] - compared) < 5 * third.influence.std() / 8 + 1e-5
    assert abs(third.ordinary[0] - ordinary[2]) < 5 * third.influence.std() / 8 + 1e-5


@pytest.mark.parametrize("hypothesis", HYPOTHESES)
def test_the_limits_are_the_other_detectors(hypothesis):
    light = random_model(seed=1, modes=5, displacement=0.3, schmidt_number=1.3).light(hypothesis)
    for tuples in map(np.array, ([[0], [3]], [[0, 1], [2, 2]], [[0, 1, 2, 4], [1, 1, 3, 4]])):
        for ours, theirs, tolerance in [
            (bins(1), THRESHOLD, 1e-9),
            (saturation(1), THRESHOLD, 1e-7),
            (bins(60_000), PNR, 3e-3),
            (saturation(255), PNR, 1e-12),
        ]:
            for method in ("predict", "shot_noise"):
                found, expected = (getattr(d, method)(light, tuples) for d in (ours, theirs))
                assert_allclose(found, expected, rtol=tolerance, atol=1e-3 * tolerance)


def test_dim_multiplexed_light_keeps_its_digits():
    """For thermal light, r bins of one mode all fire with the chance 1/C(r + F/n, r)."""
    light = SourceModel([[1.0]], [np.arcsinh(1e-3)]).light("thermal")
    for order in (2, 4, 6):
        factorial = gv.moments_from_cumulants(
            bins(8).factorial_series(light, np.array([[0]]), (order,))[:, 0]
        )
        expected = special.perm(8, order) / comb(order + 8 * 10**6, order)
        assert factorial[-1] == pytest.approx(expected, rel=1e-9, abs=0)


def test_each_source_has_its_own_schmidt_number():
    """A squeezer's g² is 1 + 2/K + 1/n."""
    K, n = np.array([1.0, 1.4, 2.5]), np.sinh(0.8) ** 2
    light = SourceModel(np.eye(3), [0.8] * 3, schmidt_number=K).light("squeezed")
    excess = light.factorial_cumulants(np.repeat(np.arange(3), 2).reshape(3, 2))
    assert_allclose(excess / n**2, 2 / K + 1 / n)
