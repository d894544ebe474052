"""Robot QPs beside DAQP, on one core each, with every answer checked.

Each is to minimize x'Px/2 + q'x with Gx <= h. `--recorded` reads a folder of `ik_*.npz` and
`mpc_*.npz` files, with stacks named P, q, G and h, in place of the problems made here.
"""

import argparse
import functools
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import jaxsimplex
from benchmarks.common import best_times, geometric_mean, print_header, print_machine, print_row

COUNT = 512


def inverse_kinematics(rng, joints, hands):
    """A step of a chain's hands toward their goals, within limits on angles and speeds."""
    axes = rng.normal(size=(joints, 3))
    axes /= np.linalg.norm(axes, axis=1, keepdims=True)
    places = np.cumsum(rng.normal(size=(joints, 3)) * 0.2, axis=0)
    tasks = [
        np.hstack([np.cross(axes, places[last] - places), axes]).T * (np.arange(joints) <= last)
        for last in range(joints - 1, 0, -(joints // hands))[:hands]
    ]
    jacobian, eye = np.vstack(tasks), np.eye(joints)
    errors = rng.normal(size=len(jacobian)) * 10 ** rng.uniform(-3, -1.5)
    angles = rng.uniform(-3, 3, joints)
    limits = np.r_[(3 - angles) / 2, (3 + angles) / 2, np.full(2 * joints, 0.015)]
    P = jacobian.T @ jacobian + 1e-4 * eye
    return P, -errors @ jacobian, np.vstack([eye, -eye, eye, -eye]), limits


def walking(rng, horizon=16, step=0.1, height=0.85):
    """The jerks of a body whose centre of pressure must stay over its next footsteps."""
    A = np.array([[1, step, step**2 / 2], [0, 1, step], [0, 0, 1]])
    B, pressure = np.array([step**3 / 6, step**2 / 2, step]), np.array([1, 0, -height / 9.81])
    free, forced, rows, offsets = (
        rng.normal(size=3) * [0.01, 0.05, 0.1],
        0 * np.eye(3, horizon),
        [],
        [],
    )
    for jerk in np.eye(horizon):
        free, forced = A @ free, A @ forced + np.outer(B, jerk)
        rows.append(pressure @ forced)
        offsets.append(pressure @ free)
    feet = rng.uniform(0.1, 0.3) * ((np.arange(horizon) + rng.integers(4)) // 8)
    miss, room = free - [feet[-1], 0, 0], feet - offsets
    P = forced.T @ forced + 1e-3 * np.eye(horizon)
    return P, miss @ forced, np.vstack([rows, np.negative(rows)]), np.r_[room, -room] + 0.05


MADE = {
    "arm": functools.partial(inverse_kinematics, joints=7, hands=1),
    "two arms": functools.partial(inverse_kinematics, joints=18, hands=2),
    "humanoid": functools.partial(inverse_kinematics, joints=33, hands=4),
    "walking": walking,
}


def families(folder, seed):
    """Each one's name, and its stacks of P, q, G and h."""
    if folder is None:
        for name, draw in MADE.items():
            rng = np.random.default_rng(seed)
            yield name, list(map(np.stack, zip(*(draw(rng) for _ in range(COUNT)), strict=True)))
        return
    for path in sorted([*folder.glob("ik_*.npz"), *folder.glob("mpc_*.npz")]):
        with np.load(path) as stacks:
            yield path.stem, [stacks[key][np.arange(COUNT) % len(stacks[key])] for key in "PqGh"]


def solve(P, q, G, h):
    return jaxsimplex.minimize(
        lambda x: x @ P @ x / 2 + q @ x, jnp.zeros_like(q), constraints=lambda x: G @ x - h
    )


def compare(name, stacks):
    import daqp

    problems = list(zip(*map(np.ascontiguousarray, stacks), strict=True))
    floor, sense = np.full(stacks[3].shape[1], -1e30), np.zeros(stacks[3].shape[1], np.int32)
    calls = [
        functools.partial(jax.jit(jax.vmap(solve)), *map(jnp.asarray, stacks)),
        lambda: [daqp.solve(*problem, floor, sense, primal_tol=1e-9)[0] for problem in problems],
    ]
    (ours, theirs), seconds = best_times(calls, 20)
    error = np.abs(ours.x - np.array(theirs)).max() / np.abs(theirs).max()
    assert ours.success.all() and error < 1e-6, (ours, error)
    shape, micros = stacks[2].shape, (f"{1e6 * time / COUNT:.1f}" for time in seconds)
    ratio, steps = seconds[1] / seconds[0], f"{ours.num_steps.mean():.1f}"
    print_row(name, shape[2], shape[1], steps, *micros, f"{ratio:.2f}×", f"{error:.0e}")
    return ratio


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--recorded", type=Path, metavar="FOLDER")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    print_machine("daqp")
    print_header("Family", "n", "Rows", "Steps", "µs", "DAQP µs", "Ratio", "Error in x")
    ratios = [compare(*family) for family in families(options.recorded, options.seed)]
    if not ratios:
        parser.error(f"{options.recorded} holds no file named ik_*.npz or mpc_*.npz.")
    print(f"\nGeometric mean: {geometric_mean(ratios):.2f}×")


if __name__ == "__main__":
    main()
