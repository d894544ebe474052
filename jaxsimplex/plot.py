"""Pictures of a solve. They need Matplotlib, which the `plot` extra installs."""

import dataclasses
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from jaxsimplex._problem import functions
from jaxsimplex._problem.precision import as_given, unpacked, work_on
from jaxsimplex._problem.problem import Problem
from jaxsimplex._simplex.oracle import Tier
from jaxsimplex._simplex.simplex import Simplex
from jaxsimplex._solution import Solution
from jaxsimplex._stepwise import Solver, State

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = ["convergence", "simplices"]

_GRID = 200


def convergence(solution: Solution, *, gap: bool = False, ax: "Axes | None" = None) -> "Axes":
    """Plot the best value and the lower bound against steps.

    Args:
      solution: The solution of one problem, solved with `history=`.
      gap: Plot their difference instead, on a logarithmic axis.
      ax: The axes to draw on; new ones by default.
    """
    if solution.history is None or np.ndim(solution.status):
        raise ValueError(
            "solution must be that of one problem, solved with a history: "
            "minimize(..., history=500). From a batch, take jax.tree.map(lambda a: a[i], solution)."
        )
    ax = _axes(ax)
    count = min(int(solution.num_steps), len(solution.history.value))
    steps = np.arange(1, count + 1)
    value = np.asarray(solution.history.value)[:count]
    bound = np.asarray(solution.history.lower_bound)[:count]
    if gap:
        ax.semilogy(steps, value - bound, drawstyle="steps-post")
    else:
        ax.plot(steps, value, drawstyle="steps-post", label="best value")
        ax.plot(steps, bound, drawstyle="steps-post", label="lower bound")
        ax.legend()
    ax.set(xlabel="step", ylabel="proved gap" if gap else "objective")
    return ax


def simplices(
    objective: Callable[..., Any],
    x0: Any,
    args: Any = (),
    *,
    steps: int = 12,
    ax: "Axes | None" = None,
    **options: Any,
) -> "Axes":
    """Draw the first simplices of a problem in two variables over its objective's contours.

    The view is the first search box, which `bounds` or `radius` sets. Infeasible points are grey.
    The steps are those of least volume, since bold ones may leave a simplex unbounded.

    Args:
      objective: As for `minimize`, as are `x0`, `args` and the other options.
      steps: The number of cuts to draw.
      ax: The axes to draw on; new ones by default.
    """
    given = options.get("method", Simplex())
    if isinstance(given, Simplex):
        options["method"] = dataclasses.replace(given, bold=False)
    solver = Solver(objective, x0, args, **options)
    problem = solver._problem
    if not isinstance(problem.structure.method, Simplex):
        raise ValueError("method must be a Simplex for there to be simplices to draw.")
    refusal = ValueError("x0 must have two variables, neither pinned nor tied by an equality.")
    if problem.start.size != 2:
        raise refusal
    state = solver.init()
    free, lower, upper, *_ = map(np.asarray, _read(problem, state))
    if not free.all():
        raise refusal
    ax = _axes(ax)
    _draw_contours(ax, problem, lower, upper)
    from matplotlib import colormaps

    colors = list(colormaps["plasma"](np.linspace(0, 0.85, steps + 1)))
    while colors and not state.done:
        *_, has_simplex, corners = map(np.asarray, _read(problem, state))
        if has_simplex:
            color = colors.pop(0)
            ax.fill(*corners.T, fill=False, edgecolor=color, linewidth=1.3)
            ax.plot(*corners.mean(0), "o", color=color, markersize=3.5)
        state = solver.step(state)
    limits = np.stack([lower, upper], axis=1)
    ax.set(xlim=limits[0], ylim=limits[1], xlabel="x[0]", ylabel="x[1]")
    return ax


@jax.jit
def _read(problem: Problem, state: State) -> tuple[Any, ...]:
    """The free variables, the box, whether there is a simplex yet, and its vertices."""

    def read(problem: Problem, state: State) -> tuple[Any, ...]:
        space, search, current = unpacked(problem, state)
        corners = current.best.x[None] + current.region.cone.vertices
        has_simplex = current.best.tier > Tier.NONE
        return as_given(problem, (space.subspace.free, *search.setup.box[:2], has_simplex, corners))

    return work_on(read, problem, state)


def _draw_contours(ax: "Axes", problem: Problem, lower: np.ndarray, upper: np.ndarray) -> None:
    grid = np.meshgrid(*np.linspace(lower, upper, _GRID, dtype=lower.dtype).T)
    points = np.stack(grid, axis=-1).reshape(-1, 2)

    def largest(name: str) -> np.ndarray:
        rows = jax.jit(jax.vmap(lambda x: functions.values(problem, name, x).max()))(points)
        return np.ma.masked_invalid(np.reshape(rows, (_GRID, _GRID)))

    ax.contour(*grid, largest("objective"), levels=15, colors="0.6", linewidths=0.6)
    if problem.num_constraints:
        ax.contourf(*grid, largest("constraints"), levels=[0, np.inf], colors="0.9")


def _axes(ax: "Axes | None") -> "Axes":
    if ax is not None:
        return ax
    try:
        import matplotlib.pyplot as plt
    except ImportError as error:
        raise ImportError(
            "jaxsimplex.plot needs Matplotlib. Install the plot extra: pip install '.[plot]' in "
            "a clone of jaxsimplex, or pip install matplotlib."
        ) from error
    return plt.subplots(layout="constrained")[1]
