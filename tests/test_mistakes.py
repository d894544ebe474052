"""Mistakes are refused while tracing, by the argument's name and with the remedy."""

import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

from jaxsimplex import Ellipsoid, Simplex, Solver, minimize
from tests.helpers import bowl

SPARSE = scipy.sparse.eye_array(2, format="csr")
MISTAKES = [
    ({"constraints": lambda x: SPARSE @ x}, "constraints uses a SciPy sparse.*BCOO"),
    ({"equalities": lambda x: x @ scipy.sparse.coo_matrix(SPARSE)}, "equalities uses .*BCOO"),
    ({"objective": lambda x: jnp.dot(SPARSE, x).sum()}, "objective uses .*BCOO"),
    ({"objective": lambda x, A: A.dot(x).sum(), "args": (SPARSE,)}, "objective uses .*BCOO"),
    ({"constraints": {"cap": np.ones(2)}}, "constraints must be a function"),
    ({"objective": [bowl]}, "objective must be a function"),
    ({"objective": lambda x: x**2}, "objective must return one scalar"),
    ({"objective": lambda x: (x.sum(), x)}, "objective must return one scalar"),
    ({"objective": lambda x: None}, "objective returned None"),
    ({"objective": 3.0}, "objective must be a function"),
    ({"objective": lambda x: np.abs(x).sum()}, "objective needs .* jax.numpy"),
    ({"objective": lambda x: max(x[0], x[1])}, "objective needs .* jnp.maximum"),
    ({"objective": lambda x: x.sum().astype(complex)}, "objective returned complex"),
    ({"objective": lambda x, extra: x.sum()}, r"objective cannot .* x alone.*args=\("),
    (
        {"objective": lambda x, a: x.sum(), "args": (1,), "constraints": [lambda x: x]},
        r"constraints cannot .* args, of length 1.*lambda x, \*_",
    ),
    ({"constraints": lambda x: x <= 1}, "constraints returned booleans.*A @ x - b"),
    ({"equalities": lambda x: x[0] == 1}, "equalities returned booleans"),
    ({"constraints": {"type": "ineq", "fun": sum}}, "constraints must be.*negate"),
    ({"constraints": [{"type": "ineq", "fun": sum}]}, "constraints must be.*negate"),
    ({"constraints": lambda x: np.ones((2, 3)) @ x}, "called constraints as"),
    ({"bounds": [(0, 1), (2, 3)]}, r"bounds=\(\[0, 2\], \[1, 3\]\)"),
    ({"bounds": ((0, 1), (2, 3))}, "bounds must be a tuple"),
    ({"bounds": (np.zeros(3), None)}, r"bounds\[0\] has shape \(3,\)"),
    ({"bounds": (None, [1, None])}, r"bounds\[1\] must hold real numbers.*inf"),
    ({"bounds": ({"w": 0}, None)}, r"bounds\[0\] must be"),
    ({"x0": np.zeros(2, complex)}, "x0 must hold real"),
    ({"x0": jnp.zeros(2, jnp.bfloat16)}, "x0 is bfloat16.*float32"),
    ({"x0": np.zeros(2, np.float16)}, "x0 is float16"),
    ({"x0": np.broadcast_to(0.0, 10**10)}, "x0 has 10,000,000,000 variables.*1,000"),
    ({"x0": np.zeros(0)}, "x0 has 0 variables"),
    ({"x0": "zero"}, "x0 must hold real"),
    ({"x0": [[1, 2], [3]]}, "x0 cannot be read"),
    ({"tol": -1.0}, "tol must be"),
    ({"tol": np.nan}, "tol must be"),
    ({"feas_tol": np.ones(2)}, "feas_tol must be one number"),
    ({"max_steps": 0}, "max_steps must be"),
    ({"max_steps": 2.5}, "max_steps must be"),
    ({"radius": 0.0}, "radius must be positive"),
    ({"method": "SLSQP"}, "method must be"),
    ({"method": Simplex}, "method must be"),
    ({"history": True}, "history is the number"),
    ({"refine": 1}, "refine must be True or False"),
]


@pytest.mark.parametrize("arguments, message", MISTAKES)
def test_minimize(arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        minimize(**{"objective": bowl, "x0": np.zeros(2)} | arguments)


@pytest.mark.parametrize(
    "build, name",
    [
        (lambda: Simplex(combine=0), "combine"),
        (lambda: Simplex(memory=-1), "memory"),
        (lambda: Simplex(bold=1), "bold"),
        (lambda: Ellipsoid(deep="yes"), "deep"),
        (lambda: Solver(bowl, np.zeros(2), refine=True), "refine"),
    ],
)
def test_options(build, name):
    with pytest.raises((TypeError, ValueError), match=name):
        build()
