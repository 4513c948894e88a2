"""Each hypothesis against independent Gaussian states that are built from symplectic matrices."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from oracles import click_cumulants, random_matrix, random_transfer, transmitted
from thewalrus import quantum, symplectic

import gbsvalidate as gv
from gbsvalidate.model.calibration import SourceModel, StateModel, schmidt_shares
from gbsvalidate.model.detectors import PNR, THRESHOLD

RNG = np.random.default_rng(0)
T = random_transfer(RNG, 5, 4)
R = np.array([0.8, -0.5, 0.3, 0.6])
ALPHA = 0.4 * random_matrix(RNG, 1, 4)[0]
TUPLES = [[[0], [4]], [[0, 1], [2, 2]], [[0, 2, 4], [1, 3, 1]], [[0, 1, 2, 3]]]


def amplitudes(alpha):
    return 2 * np.concatenate([np.real(alpha), np.imag(alpha)])


def output(variances_x, variances_p, alpha=(0, 0, 0, 0)):
    return transmitted(np.diag([*variances_x, *variances_p]), amplitudes(alpha), T)


def squeezed(r, alpha=(0, 0, 0, 0)):
    return output(np.exp(-2 * r), np.exp(2 * r), alpha)


def pairs(r):
    S = np.eye(8)
    for source, value in enumerate(r):
        modes = [2 * source, 2 * source + 1]
        S = symplectic.expand(symplectic.two_mode_squeezing(value, 0), modes, 4) @ S
    return transmitted(S @ S.T, np.zeros(8), T)


def poissonian(means):
    return np.eye(10), amplitudes(np.sqrt(means))


def assert_is_the_sum_of(light, gaussians):
    for tuples in TUPLES:
        expected = [
            sum(quantum.photon_number_cumulant(means, cov, row).real for cov, means in gaussians)
            for row in tuples
        ]
        assert_allclose(PNR.cumulants(light, np.array(tuples)), expected, atol=1e-11)
        clicks = THRESHOLD.cumulants(light, np.array(tuples))
        assert_allclose(clicks, click_cumulants(gaussians, tuples), atol=1e-13)


def test_squeezed():
    light = SourceModel(T, R, displacement=ALPHA).light("squeezed")
    assert_is_the_sum_of(light, [squeezed(R, ALPHA)])


def test_squashed_light_has_vacuum_noise_where_squeezed_light_has_less():
    wide = 1 + 4 * np.sinh(R) ** 2
    expected = output(np.where(R > 0, 1, wide), np.where(R > 0, wide, 1))
    assert_is_the_sum_of(SourceModel(T, R).light("squashed"), [expected])


def test_thermal():
    variances = np.cosh(2 * R)
    assert_is_the_sum_of(SourceModel(T, R).light("thermal"), [output(variances, variances)])


def test_coherent_light_has_the_same_means_and_no_correlations():
    cov, means = squeezed(R, ALPHA)
    expected = poissonian(quantum.photon_number_mean_vector(means, cov))
    assert_is_the_sum_of(SourceModel(T, R, displacement=ALPHA).light("coherent"), [expected])


def test_distinguishable():
    light = SourceModel(T, R, displacement=ALPHA).light("distinguishable")
    assert_is_the_sum_of(light, [squeezed(R * alone, ALPHA * alone) for alone in np.eye(4)])


def test_two_mode_sources():
    model = SourceModel(T, R[:2], two_mode=True)
    assert_is_the_sum_of(model.light("squeezed"), [pairs(R[:2])])
    assert_is_the_sum_of(model.light("distinguishable"), [pairs([R[0], 0]), pairs([0, R[1]])])


def test_schmidt_number():
    light = SourceModel(T, R, schmidt_number=1 / (0.8**2 + 0.2**2)).light("squeezed")
    shares = [np.arcsinh(np.sqrt(share) * np.sinh(R)) for share in (0.8, 0.2)]
    assert_is_the_sum_of(light, [squeezed(r) for r in shares])


@pytest.mark.parametrize("schmidt_number", [1, 1.1, 2, 2.5, 7])
def test_schmidt_shares_have_the_purity_asked_for(schmidt_number):
    shares = np.array(schmidt_shares(schmidt_number))
    assert shares.min() > 0
    assert_allclose([shares.sum(), 1 / (shares**2).sum()], [1, schmidt_number])


def test_dark_counts():
    dark = np.array([0.1, 0, 0.02, 0.3, 0.05])
    light = SourceModel(T, R, dark_counts=dark).light("squeezed")
    assert_is_the_sum_of(light, [squeezed(R), poissonian(dark)])


@pytest.mark.parametrize("hypothesis", ["squeezed", "squashed", "thermal", "coherent"])
@pytest.mark.parametrize("two_mode", [False, True])
def test_rivals_from_a_covariance_equal_those_from_the_sources(hypothesis, two_mode):
    r = R[:2] if two_mode else R
    state = gv.GaussianState.from_covariance(*(pairs(r) if two_mode else squeezed(r)))
    found = StateModel(state).light(hypothesis)
    expected = SourceModel(T, r, two_mode=two_mode).light(hypothesis)
    for tuples in map(np.array, TUPLES):
        assert_allclose(PNR.cumulants(found, tuples), PNR.cumulants(expected, tuples), atol=1e-12)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: SourceModel(T, R[:3]), "squeezing: has 3 values"),
        (lambda: SourceModel(T, 10 * R), "squeezing: .*not decibels"),
        (lambda: SourceModel(T, R, schmidt_number=0.5), "schmidt_number: "),
        (lambda: SourceModel(T, R, dark_counts=-1), "dark_counts: is negative"),
        (lambda: SourceModel(T, R).light("squished"), "hypothesis: .*Did you mean 'squashed'"),
        (
            lambda: StateModel(gv.GaussianState([[1]], [[0]])).light("distinguishable"),
            "hypothesis: .*needs the sources",
        ),
    ],
)
def test_bad_models(call, message):
    with pytest.raises(gv.InputError, match=message):
        call()
