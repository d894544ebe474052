"""JAX's own functions are read alike on every release, however it happens to write them."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.special
from jax import lax

from jaxsimplex._arguments import parse_problem
from jaxsimplex._interior.lifted import sites_by_function
from jaxsimplex._problem import functions
from jaxsimplex._program.flatten import flatten

POINT, WEIGHTS = np.array([0.5, 2.0, 3.0, 4.0]), np.array([1.0, 0.0, 2.0, 0.5])
# Each function, its value at the point, and the number of its kinks that are lifted.
CASES = {
    "logsumexp": (jax.nn.logsumexp, scipy.special.logsumexp(POINT), 0),
    "logsumexp of abs": (lambda x: jax.nn.logsumexp(abs(x)), scipy.special.logsumexp(POINT), 1),
    "logsumexp by rows": (
        lambda x: jax.nn.logsumexp(x.reshape(2, 2), axis=1).sum(),
        np.logaddexp(POINT[::2], POINT[1::2]).sum(),
        0,
    ),
    "hypot": (lambda x: jnp.hypot(x[2], x[3]), 5.0, 1),
    "log2": (lambda x: -jnp.log2(x).sum(), -np.log2(POINT).sum(), 0),
    "polyval": (
        lambda x: jnp.sum(jnp.polyval(x, WEIGHTS) ** 2),
        np.sum(np.polyval(POINT, WEIGHTS) ** 2),
        0,
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_its_kinks_and_its_value(name):
    function, value, num_lifted = CASES[name]
    problem = parse_problem(function, POINT, ())
    sites = sites_by_function(problem)["objective"]
    assert not sites.obstacle and not sites.plain and len(sites.lifted) == num_lifted
    assert problem.forms.allow_guess == (num_lifted == 0)
    np.testing.assert_allclose(functions.values(problem, "objective", POINT), value, rtol=1e-14)


@pytest.mark.parametrize(
    "code",
    [
        lambda a, b: (jnp.exp(a), b, a),
        lambda a, b: (lax.stop_gradient(a.max()) + jnp.log(jnp.exp(a - b).sum()), b, a),
    ],
)
def test_a_rule_of_the_users_own_is_kept(code):
    @jax.custom_jvp
    def hypot(a, b):
        return code(a, b)

    hypot.defjvp(lambda primals, tangents: jax.jvp(code, primals, tangents))
    program, _ = flatten(jax.make_jaxpr(hypot)(POINT, POINT), orders=1)
    assert [each.name for each in program.instructions] == ["custom_jvp_call"]
