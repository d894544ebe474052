import sys

import matplotlib.figure
import numpy as np
import pytest

from jaxsimplex import Ellipsoid, minimize, plot
from tests.helpers import kinks


def new_axes():
    return matplotlib.figure.Figure().subplots()


def test_convergence_draws_the_history():
    solution, ax = minimize(kinks, np.zeros(2), bounds=(0, 5), history=100), new_axes()
    assert plot.convergence(solution, ax=ax) is ax
    value, bound = (line.get_ydata() for line in ax.lines)
    assert len(value) == solution.num_steps
    assert (value[-1], bound[-1]) == (pytest.approx(2), pytest.approx(2))
    assert plot.convergence(solution, gap=True, ax=new_axes()).get_yscale() == "log"


def test_simplices_shrink_around_the_solution():
    ax = plot.simplices(kinks, np.zeros(2), bounds=(0, 5), steps=4, ax=new_axes())
    triangles = [patch.get_xy()[:3] for patch in ax.patches]
    areas = [abs(np.linalg.det(corners[1:] - corners[0])) for corners in triangles]
    assert len(areas) == 5 and areas == sorted(areas, reverse=True)
    assert all(patch.get_path().contains_point((1, 1e-6)) for patch in ax.patches)


def test_mistakes(monkeypatch):
    with pytest.raises(ValueError, match="history="):
        plot.convergence(minimize(kinks, np.zeros(2), bounds=(0, 5)))
    with pytest.raises(ValueError, match="two variables"):
        plot.simplices(kinks, np.zeros(3))
    with pytest.raises(ValueError, match="method"):
        plot.simplices(kinks, np.zeros(2), method=Ellipsoid())
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(ImportError, match="plot extra"):
        plot.simplices(kinks, np.zeros(2), bounds=(0, 5))
