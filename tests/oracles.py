"""Slow references for the theory. They share no code with the package."""

from fractions import Fraction
from functools import cache
from itertools import combinations
from math import factorial, prod

import mpmath
import numpy as np
from scipy.stats import unitary_group
from thewalrus import symplectic


def random_matrix(rng, rows, columns=None):
    return rng.standard_normal((rows, 2 * (columns or rows))).view(complex)


def random_symmetric(rng, size):
    entries = random_matrix(rng, size)
    return entries + entries.T


def random_transfer(rng, outputs, inputs, transmission=0.7):
    unitary = unitary_group.rvs(max(outputs, inputs, 2), random_state=rng)[:outputs, :inputs]
    return np.sqrt(transmission * rng.uniform(0.7, 1, (outputs, 1))) * unitary


def random_gaussian(rng, modes, *, displaced=True):
    """(covariance, means) of lossy squeezed light, with ħ = 2 in xxpp order."""
    squeezers = symplectic.squeezing(rng.uniform(0.3, 0.9, modes), rng.uniform(0, 6, modes))
    means = displaced * rng.standard_normal(2 * modes)
    return transmitted(squeezers @ squeezers.T, means, random_transfer(rng, modes, modes))


def transmitted(cov, means, transfer):
    real = np.block([[transfer.real, -transfer.imag], [transfer.imag, transfer.real]])
    return real @ (cov - np.eye(len(cov))) @ real.T + np.eye(len(real)), real @ means


def partitions(items):
    if not items:
        yield []
        return
    for rest in partitions(items[1:]):
        yield [[items[0]], *rest]
        for k, block in enumerate(rest):
            yield [*rest[:k], [items[0], *block], *rest[k + 1 :]]


def cumulant_from(moment, items):
    """The joint cumulant of `items`, given the moment of any list of them."""
    return sum(
        (-1) ** (len(blocks) - 1) * factorial(len(blocks) - 1) * prod(map(moment, blocks))
        for blocks in partitions(list(items))
    )


def cumulant_of(values, weights, columns):
    """The joint cumulant of `columns` of a table of outcomes with these probabilities."""
    return cumulant_from(lambda block: weights @ values[:, block].prod(axis=1), columns)


def no_click(gaussians):
    """P(no click in a frozenset of modes), for independent (covariance, means), in mpmath."""

    @cache
    def probability(modes):
        result = mpmath.mpf(1)
        for cov, means in gaussians if modes else ():
            rows = [mode + half for mode in modes for half in (0, len(cov) // 2)]
            husimi = mpmath.matrix(cov[np.ix_(rows, rows)].tolist()) + mpmath.eye(len(rows))
            centre = mpmath.matrix(means[rows].tolist())
            exponent = (centre.T * mpmath.lu_solve(husimi, centre))[0] / 2
            result *= mpmath.exp(-exponent) / mpmath.sqrt(mpmath.det(husimi / 2))
        return result

    return probability


def click_probability(silent, clicking, quiet=()):
    """P(all of `clicking` click and none of `quiet` does), by inclusion–exclusion."""
    clicking = set(clicking)
    return sum(
        (-1) ** size * silent(frozenset({*subset, *quiet}))
        for size in range(len(clicking) + 1)
        for subset in combinations(clicking, size)
    )


def click_cumulants(gaussians, tuples):
    with mpmath.workdps(120):
        silent = no_click(gaussians)
        return [
            float(cumulant_from(lambda block: click_probability(silent, block), row))
            for row in np.asarray(tuples).tolist()
        ]


def _whole(A):
    """A × scale as pairs of Python integers, which neither round nor overflow, and the scale."""
    parts = [[(Fraction(z.real), Fraction(z.imag)) for z in row] for row in A]
    scale = max(part.denominator for row in parts for pair in row for part in pair)
    return [[(int(x * scale), int(y * scale)) for x, y in row] for row in parts], scale


def _sum_of_products(pairs):
    real = imaginary = 0
    for (a, b), (c, d) in pairs:
        real, imaginary = real + a * c - b * d, imaginary + a * d + b * c
    return real, imaginary


def _rounded(number, denominator):
    return complex(number[0] / denominator, number[1] / denominator)


def exact_hafnian(A, *, loops=False):
    """By expansion along the first row, with one rounding at the end."""
    entries, scale = _whole(A)

    @cache
    def of(vertices):
        if not vertices:
            return 1, 0
        first, rest = vertices[0], vertices[1:]
        x, y = _sum_of_products(
            (entries[first][v], of(rest[:k] + rest[k + 1 :])) for k, v in enumerate(rest)
        )
        if not loops:
            return x, y
        # An edge covers two vertices and a loop one, so the edges take the scale once more.
        return _sum_of_products([((scale, 0), (x, y)), (entries[first][first], of(rest))])

    return _rounded(of(tuple(range(len(A)))), scale ** (len(A) if loops else len(A) // 2))


def exact_montrealer(A, *, loops=False):
    """By recursion on the rest of the walk, with one rounding at the end."""
    (entries, scale), modes = _whole(A), len(A) // 2

    @cache
    def onward(vertex, left, closed):
        if not left:
            return entries[vertex][modes if closed else vertex]
        return _sum_of_products(
            (entries[vertex][mode + side], onward(mode + modes - side, left - {mode}, closed))
            for mode in left
            for side in (0, modes)
        )

    every = frozenset(range(modes))
    total = [2 * scale * part for part in onward(0, every - {0}, True)]
    if loops:  # each open walk is found from both of its ends
        walks = _sum_of_products(
            (entries[v][v], onward((v + modes) % len(A), every - {v % modes}, False))
            for v in range(len(A))
        )
        total = [total[0] + walks[0], total[1] + walks[1]]
    return _rounded(total, 2 * scale ** (modes + 1))
