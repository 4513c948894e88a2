from functools import reduce
from itertools import combinations_with_replacement, product

import mpmath
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_less
from oracles import click_probability, cumulant_of, no_click, random_gaussian, random_transfer
from scipy import stats

import gbsvalidate as gv
from gbsvalidate.model.calibration import SourceModel, StateModel
from gbsvalidate.model.detectors import PNR, THRESHOLD
from gbsvalidate.model.detectors.phase_space import SampledTotals, click_distribution
from gbsvalidate.model.detectors.photon_counter import PhotonTotals

GROUPS = (np.array([0, 1]), np.array([2, 3, 4]))
UNITARY = stats.unitary_group.rvs(5, random_state=0)


def group_tuples(order):
    return np.array(list(combinations_with_replacement(range(len(GROUPS)), order)))


def total_of(model, hypothesis, length):
    return PhotonTotals(model.light(hypothesis), GROUPS).distribution(length)[0]


def test_the_total_of_lossy_squeezers_is_thinned_negative_binomial_pairs():
    n, pairs = np.arange(40), np.arange(300)[:, None]
    chances = stats.nbinom.pmf(pairs, 5 / 2, 1 / np.cosh(0.8) ** 2)
    expected = (chances * stats.binom.pmf(n, 2 * pairs, 0.6)).sum(axis=0)
    model = SourceModel(np.sqrt(0.6) * UNITARY, [0.8] * 5)
    for hypothesis in ("squeezed", "distinguishable"):
        assert_allclose(total_of(model, hypothesis, 40), expected, rtol=1e-9)


def test_the_totals_of_classical_light():
    n, photons, model = np.arange(40), np.sinh(0.8) ** 2, SourceModel(UNITARY, [0.8] * 5)
    assert_allclose(total_of(model, "thermal", 40), stats.nbinom.pmf(n, 5, 1 / (1 + photons)))
    assert_allclose(
        total_of(model, "squashed", 40), stats.nbinom.pmf(n, 2.5, 1 / (1 + 2 * photons))
    )
    assert_allclose(total_of(model, "coherent", 40), stats.poisson.pmf(n, 5 * photons))


def test_the_total_of_light_so_bright_that_its_vacuum_term_underflows():
    model = SourceModel(UNITARY, np.zeros(5), displacement=[30, 0, 0, 0, 0])
    expected = stats.poisson.pmf(np.arange(1200), 900)
    assert_allclose(total_of(model, "squeezed", 1200), expected, rtol=1e-8, atol=1e-200)


@pytest.mark.parametrize("hypothesis", ["squeezed", "distinguishable"])
@pytest.mark.parametrize("order", [1, 2, 3, 4])
def test_cumulants_of_groups_are_sums_over_their_modes(order, hypothesis):
    transfer = random_transfer(np.random.default_rng(0), 6, 3)
    model = SourceModel(transfer, [0.8, 0.4, -0.6], displacement=[0.5j, 0, 0.3], dark_counts=0.05)
    light, tuples = model.light(hypothesis), group_tuples(order)
    members = [np.array(list(product(*(GROUPS[group] for group in row)))) for row in tuples]
    found = PhotonTotals(light, GROUPS).predict(tuples)
    assert_allclose(found.ordinary, [PNR.cumulants(light, modes).sum() for modes in members])
    assert_allclose(found.value, [light.factorial_cumulants(modes).sum() for modes in members])


@pytest.fixture(scope="module")
def clicks():
    """Sampled totals, with the group counts and the exact probability of every click pattern."""
    gaussian = random_gaussian(np.random.default_rng(0), 5)
    light = StateModel(gv.GaussianState.from_covariance(*gaussian)).light("squeezed")
    patterns, silent = np.array(list(np.ndindex((2,) * 5))), no_click([gaussian])
    with mpmath.workdps(30):
        chances = [
            float(click_probability(silent, np.flatnonzero(row), np.flatnonzero(1 - row)))
            for row in patterns
        ]
    counts = np.column_stack([patterns[:, group].sum(axis=1) for group in GROUPS])
    return SampledTotals(light, THRESHOLD, GROUPS, 2**17, 2**17, seed=0), counts, np.array(chances)


@pytest.mark.parametrize("order", [1, 2, 3, 4])
def test_click_cumulants_of_groups_against_enumeration(clicks, order):
    totals, counts, chances = clicks
    expected = [cumulant_of(counts, chances, row) for row in group_tuples(order)]
    found = totals.predict(group_tuples(order))
    if order <= 2:
        assert_allclose(found.value, expected, rtol=1e-10)
    else:
        errors = found.influence.std(axis=0) / np.sqrt(len(found.influence))
        assert errors.max() < 0.02
        assert_array_less(abs(found.value - expected), 4 * errors)


def test_the_distribution_of_total_clicks_against_enumeration(clicks):
    totals, counts, chances = clicks
    found, errors = totals.distribution(6)
    assert errors.max() < 0.002
    assert_array_less(abs(found - np.bincount(counts.sum(axis=1), chances)), 4 * errors)


@pytest.mark.parametrize(("modes", "bins"), [(1, 1), (301, 1), (600, 1), (600, 3)])
def test_the_clicks_of_many_modes_are_the_convolution_of_each(modes, bins):
    rng = np.random.default_rng(0)
    intensities = 0.2 * rng.exponential(size=(modes, 3)) + 0.02j * rng.normal(size=(modes, 3))
    dark = np.exp(-np.repeat(intensities, bins, axis=0) / bins)
    each = [reduce(np.convolve, np.column_stack([q, 1 - q])) for q in dark.T]
    found = click_distribution(intensities, min(300, modes + 1), bins)
    np.testing.assert_allclose(found, np.mean(each, axis=0).real[:300], atol=1e-13)
