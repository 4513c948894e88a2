from itertools import combinations_with_replacement

import numpy as np
import pytest

import gbsvalidate as gv
from gbsvalidate.inference.options import Options
from gbsvalidate.inference.tuples import choose_tuples
from gbsvalidate.model.circuits import random_model
from gbsvalidate.model.detectors import PNR


def chosen(modes, **options):
    light = random_model(seed=0, modes=modes).light("squeezed")
    sets = choose_tuples(light, PNR, Options(**options))
    return light, {(family, own.shape[1]): own for family, own in sets}


def test_small_systems_get_every_tuple_once():
    _, sets = chosen(5, order=6)
    for order in range(1, 7):
        found = [tuple(row) for key, own in sets.items() if key[1] == order for row in own.tolist()]
        assert sorted(found) == list(combinations_with_replacement(range(5), order))


def test_a_budget_holds_the_strongest_and_a_seeded_random_share():
    light, sets = chosen(30, tuples=200)
    for (family, order), own in sets.items():
        assert len(np.unique(own, axis=0)) == len(own) == (30 if len(own) < 200 else 200)
        assert (np.diff(own).all(axis=1) == (family == "cross")).all()
        assert (np.diff(own) >= 0).all() or order == 1
    every = chosen(30, order=3, tuples="all")[1]["cross", 3]
    strengths = np.abs(PNR.cumulants(light, every)) / np.sqrt(light.means()[every].prod(axis=1))
    strongest = {tuple(row) for row in every[np.argsort(-strengths)[:20]].tolist()}
    assert len(strongest & set(map(tuple, sets["cross", 3].tolist()))) >= 18
    np.testing.assert_array_equal(chosen(30, tuples=200)[1]["cross", 4], sets["cross", 4])
    assert not np.array_equal(chosen(30, tuples=200, seed=1)[1]["cross", 4], sets["cross", 4])


def test_too_many_tuples_are_refused_with_the_count_and_the_remedy():
    with pytest.raises(gv.InputError, match=r"[\d,]{11,} tuples.*limit.*--tuples"):
        chosen(300, order=5, tuples="all")
