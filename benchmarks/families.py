"""Families of small problems, each as plain functions and in the conic form that peers need."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp

import jaxsimplex

LIMIT = 10.0
TAIL = 0.05


class Conic(NamedTuple):
    """Minimize x'Px/2 + q'x with b - Ax in the cones and x in the box. Our variables come first."""

    q: np.ndarray
    A: sp.csr_array
    b: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    P: sp.csr_array | None = None
    zero: int = 0
    nonnegative: int = 0
    second_order: tuple[int, ...] = ()
    semidefinite: tuple[int, ...] = ()


def with_box_rows(problem):
    """The problem with its finite bounds as rows of the nonnegative cone."""
    eye = sp.eye_array(problem.q.size, format="csr")
    above, below = np.isfinite(problem.upper), np.isfinite(problem.lower)
    split = problem.zero + problem.nonnegative
    blocks = [problem.A[:split], eye[above], -eye[below], problem.A[split:]]
    return problem._replace(
        A=sp.vstack(blocks, format="csr").sorted_indices(),
        b=np.r_[problem.b[:split], problem.upper[above], -problem.lower[below], problem.b[split:]],
        P=sp.csr_array(eye.shape) if problem.P is None else problem.P,
        nonnegative=int(problem.nonnegative + above.sum() + below.sum()),
    )


def is_polyhedral(problem):
    return not problem.second_order and not problem.semidefinite


def dense_data(problems):
    """Polyhedral problems as qpax takes them: stacks of P, q, equalities and inequalities."""

    def dense(p):
        A = p.A.toarray()
        return p.P.toarray(), p.q, A[: p.zero], p.b[: p.zero], A[p.zero :], p.b[p.zero :]

    rows = (dense(with_box_rows(problem)) for problem in problems)
    return [np.stack(column) for column in zip(*rows, strict=True)]


@dataclasses.dataclass(frozen=True)
class Family:
    name: str
    size: int
    draw: Callable
    objective: Callable
    conic: Callable
    constraints: Callable | None = None
    equalities: Callable | None = None
    bounds: tuple = (-LIMIT, LIMIT)

    def solve(self, *data, **options):
        return jaxsimplex.minimize(
            self.objective,
            np.zeros(self.size, data[0].dtype),
            data,
            constraints=self.constraints,
            equalities=self.equalities,
            bounds=self.bounds,
            **options,
        )

    def violation(self, x, *data):
        rows = [self.bounds[0] - x, x - self.bounds[1], jnp.zeros(1)]
        if self.constraints:
            rows.append(jnp.ravel(self.constraints(x, *data)))
        if self.equalities:
            rows.append(jnp.abs(jnp.ravel(self.equalities(x, *data))))
        return jnp.concatenate(rows).max()


def _box(size, extra=0):
    upper = np.r_[np.full(size, LIMIT), np.full(extra, np.inf)]
    return -upper, upper


def _unit_rows(rng, count, rows, size):
    normals = rng.normal(size=(count, rows, size))
    return normals / np.linalg.norm(normals, axis=-1, keepdims=True)


def lad(rows=64, size=8):
    def draw(rng, count):
        A = rng.normal(size=(count, rows, size))
        truth = rng.normal(size=(count, size))
        return A, np.einsum("bij,bj->bi", A, truth) + rng.standard_t(3, (count, rows))

    def conic(A, b):
        eye = sp.eye_array(rows)
        matrix = sp.block_array([[sp.csr_array(A), -eye], [sp.csr_array(-A), -eye]], format="csr")
        q = np.r_[np.zeros(size), np.ones(rows)]
        return Conic(q, matrix, np.r_[b, -b], *_box(size, rows), nonnegative=2 * rows)

    return Family("lad", size, draw, lambda x, A, b: jnp.abs(A @ x - b).sum(), conic)


def ball(points=64, size=3):
    def conic(cloud):
        block = -np.roll(np.eye(size + 1), 1, axis=0)
        b = np.column_stack([np.zeros(points), -cloud]).ravel()
        matrix = sp.csr_array(np.tile(block, (points, 1)))
        cones = (size + 1,) * points
        return Conic(np.eye(size + 1)[-1], matrix, b, *_box(size, 1), second_order=cones)

    return Family(
        "ball",
        size,
        lambda rng, count: (rng.normal(size=(count, points, size)),),
        lambda x, cloud: jnp.linalg.norm(cloud - x[None], axis=1).max(),
        conic,
    )


def cvar(scenarios=256, assets=10):
    """Rockafellar and Uryasev's form: the last variable is the value at risk, in percent."""

    def draw(rng, count):
        market = rng.normal(size=(count, scenarios, 1)) * rng.uniform(0.2, 1, (count, 1, assets))
        own = rng.normal(size=(count, scenarios, assets)) * rng.uniform(0.5, 2, (count, 1, assets))
        return (market + own + rng.uniform(0, 0.2, (count, 1, assets)),)

    def objective(x, returns):
        return x[-1] + jnp.maximum(-returns @ x[:-1] - x[-1], 0).mean() / TAIL

    lower, upper = np.r_[np.zeros(assets), -LIMIT], np.full(assets + 1, LIMIT)

    def conic(returns):
        budget = sp.csr_array(np.r_[np.ones(assets), 0][None])
        losses = sp.csr_array(-np.column_stack([returns, np.ones(scenarios)]))
        matrix = sp.block_array([[budget, None], [losses, -sp.eye_array(scenarios)]], format="csr")
        q = np.r_[np.zeros(assets), 1, np.full(scenarios, 1 / (TAIL * scenarios))]
        box = np.r_[lower, np.zeros(scenarios)], np.r_[upper, np.full(scenarios, np.inf)]
        return Conic(q, matrix, np.eye(scenarios + 1)[0], *box, zero=1, nonnegative=scenarios)

    budget = {"equalities": lambda x, _: x[:-1].sum() - 1, "bounds": (lower, upper)}
    return Family("cvar", assets + 1, draw, objective, conic, **budget)


def eigenvalue(order=6, size=6):
    def draw(rng, count):
        matrices = rng.normal(size=(count, order, order, size + 1))
        matrices = (matrices + matrices.swapaxes(1, 2)) / 2
        return matrices[..., 0], matrices[..., 1:]

    def conic(base, slopes):
        # Both peers take the upper triangle column by column, with off-diagonal entries times √2.
        columns, rows = np.tril_indices(order)
        weights = np.where(rows == columns, 1, np.sqrt(2))
        stack = np.dstack([slopes, -np.eye(order)])[rows, columns] * weights[:, None]
        b = -base[rows, columns] * weights
        q = np.eye(size + 1)[-1]
        return Conic(q, sp.csr_array(stack), b, *_box(size, 1), semidefinite=(order,))

    def objective(x, base, slopes):
        return jnp.linalg.eigvalsh(base + slopes @ x)[-1]

    return Family("eigenvalue", size, draw, objective, conic)


def lp(rows=64, size=8):
    def draw(rng, count):
        cost = rng.normal(size=(count, size))
        return cost, _unit_rows(rng, count, rows, size), rng.uniform(0.5, 1.5, (count, rows))

    def conic(cost, A, b):
        return Conic(cost, sp.csr_array(A), b, *_box(size), nonnegative=rows)

    return Family("lp", size, draw, lambda x, c, A, b: c @ x, conic, lambda x, c, A, b: A @ x - b)


def qp(rows=16, size=4):
    def draw(rng, count):
        target = 2 * rng.normal(size=(count, size))
        return target, _unit_rows(rng, count, rows, size), rng.uniform(0.5, 1.5, (count, rows))

    def conic(target, A, b):
        P = sp.eye_array(size, format="csr")
        return Conic(-target, sp.csr_array(A), b, *_box(size), P=P, nonnegative=rows)

    def objective(x, target, A, b):
        return jnp.sum((x - target) ** 2) / 2

    return Family("qp", size, draw, objective, conic, lambda x, target, A, b: A @ x - b)


def lad_hard(rows=64, size=8):
    """An intercept, and uncentred columns with correlations of 0.95, in units 1,000 times apart."""

    def draw(rng, count):
        shared = rng.normal(size=(count, rows, 1))
        A = 2 + np.sqrt(0.95) * shared + np.sqrt(0.05) * rng.normal(size=(count, rows, size))
        A[..., 0] = 1
        b = np.einsum("bij,bj->bi", A, rng.normal(size=(count, size)))
        return A * np.logspace(0, 3, size), b + rng.standard_t(3, (count, rows))

    return dataclasses.replace(lad(rows, size), name="lad_hard", draw=draw)


def cvar_hard(scenarios=256, assets=10):
    """Fat tails, correlations of 0.9 in size, and volatilities that are 100 times apart."""

    def draw(rng, count):
        market = rng.standard_t(4, (count, scenarios, 1)) * rng.choice(
            [1, 1, -1], (count, 1, assets)
        )
        own = rng.standard_t(4, (count, scenarios, assets))
        return ((np.sqrt(0.9) * market + np.sqrt(0.1) * own + 0.05) * np.logspace(-1, 1, assets),)

    return dataclasses.replace(cvar(scenarios, assets), name="cvar_hard", draw=draw)


def lasso(size=32):
    """It has twice as many rows as variables, and enough of those for the interior-point guess."""
    weight = 0.1

    def draw(rng, count):
        A = rng.normal(size=(count, 2 * size, size)) / np.sqrt(2 * size)
        truth = rng.normal(size=(count, size)) * (rng.random((count, size)) < 0.2)
        return A, np.einsum("bij,bj->bi", A, truth) + 0.05 * rng.normal(size=(count, 2 * size))

    def conic(A, b):
        eye, free = sp.eye_array(size), np.full(2 * size, np.inf)
        rows = sp.block_array([[eye, -eye], [-eye, -eye]], format="csr")
        P = sp.block_diag([A.T @ A, 0 * eye], format="csr")
        q = np.r_[-b @ A, np.full(size, weight)]
        return Conic(q, rows, np.zeros(2 * size), -free, free, P, nonnegative=2 * size)

    def objective(x, A, b):
        return jnp.sum((A @ x - b) ** 2) / 2 + weight * jnp.abs(x).sum()

    return Family("lasso", size, draw, objective, conic, bounds=(-np.inf, np.inf))


FAMILIES = {
    make.__name__: make for make in (lad, lad_hard, ball, cvar, cvar_hard, eigenvalue, lp, qp)
}
