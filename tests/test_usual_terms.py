"""The table of terms in docs/problems.md: each is solved as written, on the path that it names."""

import logging
import re
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy.special import softmax

from jaxsimplex import minimize
from jaxsimplex._arguments import parse_problem
from jaxsimplex._newton.guess import is_guessed

PAGE = (Path(__file__).parents[1] / "docs/problems.md").read_text(encoding="utf-8")
TABLE = PAGE.partition("## The usual terms")[2].partition("\n## ")[0]
ROWS = {name: rest for name, *rest in re.findall(r"^\| (.+?) \| `(.+?)` \| (.+?) \|", TABLE, re.M)}

# A point (x, t), and a subgradient of the term there. X is [[x0, x1], [x1, x2]].
PLANTED = {
    "Huber": ([0.5, -2, 3, 1], [0.5, -1, 1, 0]),
    "Quantile, at 0.9": ([0, -2, 3, 1], [0.3, -0.1, 0.9, 0]),
    "Sum of the two largest": ([1, 1, 3, 1], [0.4, 0.6, 1, 0]),
    "Log-sum-exp": ([1, 0, 2, 1], [*softmax([1, 0, 2]), 0]),
    "Negative entropy": ([0.2, 1, 2, 1], [*(1 + np.log([0.2, 1, 2])), 0]),
    "Perspective": ([1, 2, 2, 2], [1, 2, 2, -9 / 4]),
    "Negative log-det": ([2, 1, 1, 1], [-1, 2, -2, 0]),
    "PSD, as a constraint": ([1, 1, 1, 1], [-0.5, 1, -0.5, 0]),
}


def test_every_row_is_tried():
    assert list(ROWS) == list(PLANTED)


@pytest.mark.slow
@pytest.mark.parametrize("name", PLANTED)
def test_term(name, dtype, caplog):
    (code, path), (point, slope) = ROWS[name], np.array(PLANTED[name], dtype)

    def term(v):
        X = jnp.array([[v[0], v[1]], [v[1], v[2]]])
        return eval(code, {"jax": jax, "jnp": jnp, "optax": optax, "x": v[:3], "t": v[3], "X": X})

    def distance(v):
        return jnp.sum((v - point - slope) ** 2) / 2

    is_constraint = "constraint" in name
    problem = (
        distance if is_constraint else lambda v: distance(v) + term(v),
        np.ones(4, dtype),
        (),
    )
    limits = {"constraints": term} if is_constraint else {}
    limits |= {"bounds": (0, None)} if name in ("Negative entropy", "Perspective") else {}
    with caplog.at_level(logging.INFO, "jaxsimplex"):
        solution = minimize(*problem, **limits)
    assert solution.success
    # The objective is strongly convex, so its gap limits the distance.
    assert np.sum((solution.x - point) ** 2) / 2 <= solution.gap + 20 * np.finfo(dtype).eps
    assert is_guessed(parse_problem(*problem, **limits)) == (path == "Guess")
    assert ("runs as one kernel" in caplog.text) == (path != "Slower cuts")
