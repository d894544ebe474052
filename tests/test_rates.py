import numpy as np
import pytest

from jaxsimplex import rates

COLUMNS = (rates.ellipsoid, rates.simplex_worst, rates.simplex_mean, rates.combined_mean)
# Bulatov and Fedurin's table, as printed.
PRINTED = {
    2: (0.769800, 0.888888, 0.694444, 0.694444),
    3: (0.843750, 0.949218, 0.770369, 0.764323),
    4: (0.881318, 0.970903, 0.827252, 0.802926),
    5: (0.904224, 0.981146, 0.858031, 0.828345),
    6: (0.918685, 0.986791, 0.879481, 0.846736),
    7: (0.930834, 0.990232, 0.895311, 0.860844),
    8: (0.939250, 0.992483, 0.907458, 0.872107),
    9: (0.945850, 0.994037, 0.917078, 0.881364),
    10: (0.951140, 0.995154, 0.924885, 0.889142),
    20: (0.975290, 0.998770, 0.061309, 0.930168),
    30: (0.983468, 0.999450, 0.973943, 0.947428),
    40: (0.987576, 0.999690, 0.980357, 0.957274),
    50: (0.990049, 0.999801, 0.984237, 0.963738),
    60: (0.991709, 0.999861, 0.986837, 0.968349),
    70: (0.992882, 0.999898, 0.988700, 0.971824),
    80: (0.993700, 0.999922, 0.990102, 0.974548),
    90: (0.994450, 0.999938, 0.991194, 0.976747),
    100: (0.995012, 0.999950, 0.992069, 0.978565),
}
CORRECTED = {
    (3, 2): 0.779369,
    (6, 2): 0.879492,
    (20, 2): 0.961309,
    (6, 0): 0.919686,
    (8, 0): 0.939259,
    (10, 0): 0.951150,
    (20, 0): 0.975300,
    (60, 0): 0.991701,
    (80, 0): 0.993769,
    (90, 0): 0.994460,
}


@pytest.mark.parametrize("n", PRINTED)
def test_the_papers_table(n):
    for column, (rate, printed) in enumerate(zip(COLUMNS, PRINTED[n], strict=True)):
        assert rate(n) == pytest.approx(CORRECTED.get((n, column), printed), abs=1e-6)
        assert ((n, column) in CORRECTED) == (abs(rate(n) - printed) > 1e-6)


def test_in_one_dimension_every_method_bisects():
    np.testing.assert_allclose([rate(1) for rate in COLUMNS], 0.5)


@pytest.mark.parametrize("n, nonzero, name", [(0, 1, "n"), (2.5, 1, "n"), (3, 4, "nonzero")])
def test_bad_dimensions(n, nonzero, name):
    with pytest.raises(ValueError, match=f"^{name} must"):
        rates.theorem_bound(n, nonzero)
