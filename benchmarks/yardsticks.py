"""Other ways to spend oracle calls. Each counts the calls that it needs to come within a gap."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import scipy.optimize
import scipy.spatial

from benchmarks.families import LIMIT

MOST_CALLS = 20_000


class Counter:
    """A problem's oracle, which notes the first call at which the target value was reached."""

    def __init__(self, family, data, target):
        self.calls, self.reached, self.target = 0, None, target
        self.objective = jax.jit(jax.value_and_grad(lambda x: family.objective(x, *data)))
        rows = (
            (lambda x: family.constraints(x, *data))
            if family.constraints
            else lambda x: x[:1] - LIMIT
        )
        self.rows = jax.jit(lambda x: (rows(x), jax.jacfwd(rows)(x)))

    def __call__(self, x):
        value, gradient = self.objective(x)
        self.calls += 1
        if self.reached is None and value <= self.target and self.rows(x)[0].max() <= 1e-7:
            self.reached = self.calls
        return float(value), np.asarray(gradient)


def centre_of_gravity(family, data, target):
    """Central cuts through the exact centroid of the polytope that is left."""
    n, oracle = family.size, Counter(family, data, target)
    vertices = LIMIT * np.array(list(itertools.product([-1.0, 1], repeat=n)))
    planes = np.column_stack([np.vstack([np.eye(n), -np.eye(n)]), np.full(2 * n, -LIMIT)])
    while oracle.reached is None and oracle.calls < 1000:
        # Qhull needs a round polytope, so it works in the frame of the vertices' spread.
        origin = vertices.mean(0)
        frame = np.linalg.qr(vertices - origin, "r")
        local = np.linalg.solve(frame.T, (vertices - origin).T).T
        facets = local[scipy.spatial.ConvexHull(local, qhull_options="QJ").simplices]
        volumes = np.abs(np.linalg.det(facets))
        centroid = volumes @ facets.sum(1) / (n + 1) / volumes.sum()
        x = origin + centroid @ frame
        gradient, (rows, normals) = oracle(x)[1], oracle.rows(x)
        normal = np.asarray(normals[rows.argmax()]) if rows.max() > 0 else gradient
        planes = np.vstack([planes, np.append(normal, -normal @ x)])
        moved = np.column_stack([planes[:, :-1] @ frame.T, planes[:, :-1] @ origin + planes[:, -1]])
        inside = (centroid + local[np.argmin(local @ moved[-1, :-1])]) / 2
        left = scipy.spatial.HalfspaceIntersection(moved, inside, qhull_options="QJ")
        vertices = origin + left.intersections @ frame
    return oracle.reached


def slsqp(family, data, target):
    oracle = Counter(family, data, target)
    limits = {
        "type": "ineq",
        "fun": lambda x: -np.asarray(oracle.rows(x)[0]),
        "jac": lambda x: -np.asarray(oracle.rows(x)[1]),
    }
    scipy.optimize.minimize(
        oracle,
        np.zeros(family.size),
        jac=True,
        method="SLSQP",
        bounds=[(-LIMIT, LIMIT)] * family.size,
        constraints=limits,
        options={"ftol": 1e-15, "maxiter": 2000},
    )
    return oracle.reached


def _penalized(family, data):
    """Optax takes no constraints, so they become an exact penalty."""

    def loss(x):
        excess = family.constraints(x, *data).max() if family.constraints else 0.0
        return family.objective(x, *data) + 100 * jnp.maximum(excess, 0)

    return loss


def _first_reaching(values, calls, target):
    hits = np.flatnonzero(np.asarray(values) <= target)
    return int(calls[hits[0]]) if len(hits) and calls[hits[0]] <= MOST_CALLS else None


def adam(family, data, target):
    """The best of four schedules that decay from 0.3 to 1e-9."""
    loss = _penalized(family, data)

    def run(length):
        optimizer = optax.adam(lambda step: 0.3 * (1e-9 / 0.3) ** (step / length))

        def step(carry, _):
            value, gradient = jax.value_and_grad(loss)(carry[0])
            updates, state = optimizer.update(gradient, carry[1])
            return (carry[0] + updates, state), value

        x = jnp.zeros(family.size)
        return jax.lax.scan(step, (x, optimizer.init(x)), length=MOST_CALLS)[1]

    values = jax.jit(jax.vmap(run))(MOST_CALLS / np.array([1.0, 4, 16, 64]))
    return _first_reaching(np.nanmin(values, 0), np.arange(1, MOST_CALLS + 1), target)


def lbfgs(family, data, target):
    loss, optimizer = _penalized(family, data), optax.lbfgs()

    def step(carry, _):
        x, state = carry
        value, gradient = optax.value_and_grad_from_state(loss)(x, state=state)
        updates, state = optimizer.update(
            gradient, state, x, value=value, grad=gradient, value_fn=loss
        )
        trials = optax.tree.get(state, "info").num_linesearch_steps
        return (x + updates, state), (loss(x + updates), trials)

    x = jnp.zeros(family.size)
    values, trials = jax.lax.scan(step, (x, optimizer.init(x)), length=2000)[1]
    return _first_reaching(values, 1 + np.cumsum(trials), target)


def level_bundle(problem, radius, gap):
    """The level method of Lemaréchal, Nemirovskii and Nesterov, with every cut kept.

    Each step solves an LP for the bound, and a QP to project the best point on the model's level
    set halfway to it. It returns the calls to a proved gap and the value, or inf if it failed.
    """
    import daqp

    n, (lower, upper) = problem.x0.size, problem.bounds or (-np.inf, np.inf)
    x = np.clip(problem.x0, lower, upper)
    lower, upper = np.maximum(lower, x - radius), np.minimum(upper, x + radius)
    # Row k says that floors[k] <= rows[k] @ (x, level) <= tops[k].
    rows, floors, tops = np.zeros((0, n + 1)), np.zeros(0), np.zeros(0)
    if problem.equalities:
        rows = np.pad(jax.jacfwd(problem.equalities)(x), ((0, 0), (0, 1)))
        floors = tops = rows[:, :n] @ x - np.asarray(problem.equalities(x))
    best, least = x, np.inf
    for calls in range(1, 500):
        # Not compiled, since JAX's own derivative of a compiled maximum can be wrong.
        value, slope = jax.value_and_grad(problem.objective)(x)
        if not np.abs(slope).max() < 1e6:  # the LP could not use such a cut
            x = (x + best) / 2
            continue
        cuts, violation = [(np.r_[slope, -1], slope @ x - value)], 0
        if problem.constraints:
            values, pull_back = jax.vjp(problem.constraints, x)
            (normal,) = pull_back(jax.nn.one_hot(values.argmax(), values.size))
            cuts.append((np.r_[normal, 0], normal @ x - values.max()))
            violation = values.max() / max(np.linalg.norm(normal), 1e-12)
        if problem.equalities:
            violation = max(violation, np.abs(problem.equalities(x)).max())
        if violation <= gap / 10 and value < least:
            best, least = x, float(value)
        for row, top in cuts:
            size = max(np.linalg.norm(row), 1e-12)
            rows, floors, tops = (
                np.vstack([rows, row / size]),
                np.r_[floors, -1e30],
                np.r_[tops, top / size],
            )
        twice = floors > -1e30
        model = scipy.optimize.linprog(
            np.eye(n + 1)[-1],
            np.vstack([rows, -rows[twice]]),
            np.r_[tops, -floors[twice]],
            bounds=[*zip(lower, upper, strict=True), (None, None)],
            options={"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10},
        )
        if model.status != 0:
            break
        if least - model.fun <= gap * max(1, abs(least)) < np.inf:
            return calls, least
        level = model.fun + (least - model.fun) / 2 if least < np.inf else 1e20
        limits = np.r_[upper, tops - rows[:, n] * level], np.r_[lower, floors]
        x, _, flag, _ = daqp.solve(np.eye(n), -best, rows[:, :n].copy(), *limits, primal_tol=1e-11)
        x = np.clip(x, lower, upper) if flag > 0 else model.x[:n]
    return calls, np.inf
