"""Smooth problems with the Newton guess and without, on one core, with every answer checked."""

import argparse
import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from benchmarks.common import best_times, print_header, print_machine, print_row
from jaxsimplex import Simplex, Status, minimize


def draw_logistic(rng, rows=128, size=20):
    """Correlated features in units that differ tenfold."""
    features = rng.normal(size=(rows, size)) + rng.normal(size=(rows, 1))
    odds = features @ rng.normal(size=size) / np.sqrt(size)
    labels = np.sign(odds + rng.logistic(size=rows))
    return features * 10 ** rng.uniform(-0.5, 0.5, size), labels


def logistic_loss(w, data):
    features, labels = data
    return jax.nn.softplus(-labels * (features @ w)).mean() + 1e-3 * w @ w


def logistic(features, labels, **options):
    return minimize(logistic_loss, 0 * features[0], ((features, labels),), **options)


def draw_portfolio(rng, size=25):
    loadings = rng.normal(size=(size, 3)) * 0.1 + [0.15, 0, 0]
    covariance = loadings @ loadings.T + np.diag(rng.uniform(0.1, 0.4, size) ** 2)
    return covariance, rng.normal(0.06, 0.03, size)


def portfolio(covariance, returns, **options):
    return minimize(
        lambda w: 2 * w @ covariance @ w - returns @ w,
        jnp.full_like(returns, 1 / len(returns)),
        equalities=lambda w: w.sum() - 1,
        bounds=(0, None),
        **options,
    )


def draw_control(rng):
    return (np.r_[3 * rng.normal(size=2), rng.uniform(-0.8, 0.8, 2)],)


def control(start, horizon=12, **options):
    """Bring a point mass in the plane to rest, with limits on its thrust and its speed."""

    def states(thrusts):
        def move(state, thrust):
            state = state + 0.25 * jnp.concatenate([state[2:], thrust])
            return state, state

        return lax.scan(move, start, thrusts)[1]

    return minimize(
        lambda u: jnp.sum(states(u) ** 2) + 0.1 * jnp.sum(u**2),
        jnp.zeros((horizon, 2), start.dtype),
        constraints=lambda u: jnp.abs(states(u)[:, 2:]) - 1,
        bounds=(-1, 1),
        **options,
    )


def draw_rows(rng, rank=20, conflict=False, size=20):
    root = rng.normal(size=(rank, size))
    rows, limits = rng.normal(size=(2 * size, size)), rng.uniform(0.5, 1.5, 2 * size)
    if conflict:
        rows[-1], limits[-1] = -rows[:5].sum(0), -limits[:5].sum() - 1
    if rank < size:  # nothing limits the flat directions
        rows = rows @ np.linalg.pinv(root) @ root
    return root, rng.normal(size=rank), rows, limits


def least_squares(root, target, rows, limits, **options):
    return minimize(
        lambda x: jnp.sum((root @ x - target) ** 2),
        0 * root[0],
        constraints=lambda x: rows @ x - limits,
        **options,
    )


def draw_kink(rng, size=20):
    return (rng.normal(size=size), rng.normal(size=size) / np.sqrt(4 * size))


def kink(center, tilt, **options):
    """A single norm does not rule out the guess, but this solution is at its kink."""
    return minimize(lambda x: jnp.linalg.norm(x - center) + tilt @ x, 0 * center, **options)


FAMILIES = {
    "logistic": (draw_logistic, logistic),
    "portfolio": (draw_portfolio, portfolio),
    "control": (draw_control, control),
    "infeasible": (functools.partial(draw_rows, conflict=True), least_squares),
    "singular": (functools.partial(draw_rows, rank=12), least_squares),
    "kink": (draw_kink, kink),
}


def stacked(draw, count, seed):
    rng = np.random.default_rng(seed)
    columns = zip(*(draw(rng) for _ in range(count)), strict=True)
    return [jnp.asarray(np.stack(column)) for column in columns]


def beside_optimistix(count, seed):
    """Each of its solvers, at the loosest tolerance and the batch layout that suit it best."""
    import optimistix as optx

    def fit(solver, row):
        is_root = isinstance(solver, optx.Newton)
        run = optx.root_find if is_root else optx.minimise
        function = jax.grad(logistic_loss) if is_root else logistic_loss
        w = run(function, solver, 0 * row[0][0], row, max_steps=5000, throw=False).value
        return logistic_loss(w, row)

    data = tuple(stacked(draw_logistic, count, seed))
    solve = functools.partial(jax.jit(jax.vmap(logistic)), *data)
    print_header("Optimistix", "Tolerance", "µs", "jaxsimplex µs", "Ratio")
    for make in (optx.BFGS, optx.LBFGS, optx.Newton):
        for tol in 10.0 ** -np.arange(2, 9):
            each = functools.partial(fit, make(rtol=float(tol), atol=float(tol)))
            layouts = [functools.partial(lax.map, each, batch_size=size) for size in (None, 32)]
            calls = [functools.partial(jax.jit(layout), data) for layout in layouts]
            if np.all(calls[0]() - solve().value <= 1e-8):
                (ours, *_), seconds = best_times([solve, *calls])
                assert ours.success.all()
                theirs, ours = 1e6 * seconds[1:].min() / count, 1e6 * seconds[0] / count
                cells = (f"{tol:.0e}", f"{theirs:.0f}", f"{ours:.0f}", f"{theirs / ours:.2f}×")
                print_row(make.__name__, *cells)
                break
        else:
            print_row(make.__name__, "never within 1e-8", "", "", "")


def compare(name, count, seed):
    draw, solve = FAMILIES[name]
    data = stacked(draw, count, seed)
    solvers = (functools.partial(solve, method=Simplex(newton=on)) for on in (True, False))
    calls = [functools.partial(jax.jit(jax.vmap(solver)), *data) for solver in solvers]
    (guessed, cut), seconds = best_times(calls)
    assert np.all(guessed.status == cut.status), (guessed, cut)
    assert np.all(cut.status == (Status.INFEASIBLE if name == "infeasible" else Status.OPTIMAL))
    # Each one's bound must lie below the other's value.
    assert np.all((guessed.lower_bound <= cut.value) & (cut.lower_bound <= guessed.value))
    steps = (f"{solution.num_steps.mean():.0f}" for solution in (guessed, cut))
    micros = (f"{1e6 * time / count:.1f}" for time in seconds)
    print_row(name, *steps, *micros, f"{seconds[1] / seconds[0]:.2f}×")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--families", nargs="+", default=list(FAMILIES), choices=list(FAMILIES))
    parser.add_argument("--count", type=int, default=256)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    print_machine("optimistix")
    print_header("Family", "Steps", "Without the guess", "µs", "Without the guess", "Ratio")
    for name in options.families:
        compare(name, options.count, options.seed)
    if "logistic" in options.families:
        print()
        beside_optimistix(options.count, options.seed)


if __name__ == "__main__":
    main()
