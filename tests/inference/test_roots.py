import math

import pytest

from gbsvalidate.support.roots import root_between


@pytest.mark.parametrize(
    ("function", "root", "most_calls"),
    [
        (lambda x: x**3 - 2, 2 ** (1 / 3), 12),
        (lambda x: math.exp(-40 * x) - 1e-9, math.log(1e9) / 40, 20),
        (lambda x: math.copysign(1, x - 0.3), 0.3, 45),
        (lambda x: x, 0, 2),
    ],
)
def test_a_root_is_found_in_few_steps(function, root, most_calls):
    tried = []
    found = root_between(lambda x: tried.append(x) or function(x), 0, 2)
    assert found == pytest.approx(root, abs=2e-12)
    assert len(tried) <= most_calls
