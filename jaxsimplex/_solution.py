"""What a solve returns. Users pickle these classes, so their module and fields must stay."""

import dataclasses
import enum
import functools
import math
import operator
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array


class Status(enum.IntEnum):
    """Why a solve stopped. docs/statuses.md says exactly what each one proves."""

    OPTIMAL = 0
    INFEASIBLE = 1
    UNBOUNDED = 2
    MAX_STEPS = 3
    PRECISION_LIMIT = 4
    NOT_CONVEX = 5
    NON_FINITE = 6


def has_status(holder: Any, *statuses: Status) -> Array:
    """Whether `holder.status` is one of these. Only `_simplex/verdicts.py` makes a status."""
    return functools.reduce(operator.or_, (holder.status == np.int32(each) for each in statuses))


_OF_INTERIOR = (
    " If you chose method=Interior(), leave that out: the default goes on with cuts, and can also "
    "show that a problem has no solution."
)
_ADVICE = {
    Status.INFEASIBLE: "no point satisfies the constraints, equalities and bounds together. Check "
    "their signs (constraints mean g(x) <= 0); multipliers=True shows which ones conflict.",
    Status.UNBOUNDED: "the objective kept falling, without slowing down, as far as could be seen. "
    "Add the missing bound or constraint, or check the objective's sign.",
    Status.MAX_STEPS: "the gap was still open at max_steps. Raise max_steps or tol." + _OF_INTERIOR,
    Status.PRECISION_LIMIT: "rounding keeps the search from a verdict. Raise tol, use float64 "
    "data (jax.config.update('jax_enable_x64', True)), or centre and rescale the variables."
    + _OF_INTERIOR,
    Status.NOT_CONVEX: "two evaluations contradict convexity, or an equality is not affine. Check "
    "signs, and give bounds that keep x where the functions are convex.",
    Status.NON_FINITE: "NaN or inf blocked the search. Check the data, start from a point where "
    "every function is finite, or declare the domain with bounds or constraints." + _OF_INTERIOR,
}


class Multipliers(NamedTuple):
    """The multipliers in `f + constraints·g + equalities·h + lower·(lo − x) + upper·(x − hi)`.

    Each is shaped like what it multiplies, or None where that was not given. For an infeasible
    problem, the nonzero ones mark constraints that conflict.
    """

    constraints: Any
    equalities: Any
    lower: Any
    upper: Any


class History(NamedTuple):
    """One row a step. Rows past `num_steps` repeat the last one.

    Attributes:
      x: The point that the step cut at, structured like `x0`.
      value: The best value after the step.
      lower_bound: The bound after the step; -inf until one holds beyond the search region.
      log_volume: The log-volume of the region after the step. It jumps when a new round begins,
        and a bold step may raise it.
    """

    x: Any
    value: Array
    lower_bound: Array
    log_volume: Array


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False)
class Solution:
    """The result of `minimize`. It is a pytree, so every field batches.

    A batch can be indexed like its `status`: `solutions[3]`, or `solutions[~solutions.success]`.

    Attributes:
      x: The best feasible point found, structured like `x0`; failing that, the least infeasible.
      value: The objective at `x`, or inf if no feasible point was found.
      lower_bound: No feasible point within `bound_radius` of `x` has a lower value than this.
      gap: `value - lower_bound` in the working dtype, or inf if no feasible point was found.
      violation: The largest violation of a constraint, equality or bound. Like `value`, it is taken
        before `x` is rounded from the working dtype.
      status: An integer that compares with `Status`. Its name is `Status(int(status)).name`.
      num_steps: The cuts made, and the iterations, pivots and probes of a guess.
      num_evals: The points at which the search needed the objective or constraints.
      multipliers: The Lagrange multipliers, if asked for.
      history: The recorded steps, if asked for.
      bound_radius: How far from `x`, in the largest coordinate, `lower_bound` is proved; inf if it
        holds everywhere.
      exact: Whether the optimality conditions were verified at `x`, to rounding. Then `x`, the
        multipliers and the derivatives are right. A guess, `refine=True` or differentiation sets
        it, if the conditions hold and determine `x`. A derivative that was not verified is NaN.
    """

    x: Any
    value: Array
    lower_bound: Array
    gap: Array
    violation: Array
    status: Array
    num_steps: Array
    num_evals: Array
    multipliers: Multipliers | None = None
    history: History | None = None
    bound_radius: Array | float = math.inf
    exact: Array | bool = False

    def __setstate__(self, fields: dict[str, Any]) -> None:
        """A solution that was pickled without `exact` claims nothing."""
        vars(self).update({"exact": np.zeros(np.shape(fields["status"]), bool)} | fields)

    @property
    def success(self) -> Array:
        """Whether the gap closed: `status == Status.OPTIMAL`."""
        return has_status(self, Status.OPTIMAL)

    def raise_for_status(self) -> None:
        """Raise a `RuntimeError` that says what to change, unless every problem was solved."""
        if isinstance(self.status, jax.core.Tracer):
            raise TypeError(
                "raise_for_status needs concrete values. Return the solution from the jitted or "
                "vmapped function and call it there, or branch on solution.success."
            )
        statuses = np.asarray(self.status)
        lines = []
        for status, advice in _ADVICE.items():
            places = np.argwhere(np.atleast_1d(statuses) == status)
            if len(places):
                where = f" ({len(places)} of {statuses.size}, first at {places[0].tolist()})"
                lines.append(f"{status.name}{where if statuses.ndim else ''}: {advice}")
        if lines:
            raise RuntimeError("\n".join(lines))

    def __getitem__(self, index: Any) -> "Solution":
        if not np.ndim(self.status):
            raise TypeError("This Solution is one problem, not a batch. For its point, use .x.")
        # NumPy refuses an index that is out of range, where JAX would clamp it.
        places = tuple(axis[index] for axis in np.indices(np.shape(self.status)))
        return jax.tree.map(lambda leaf: leaf[places], self)

    def __repr__(self) -> str:
        fields = (self.status, self.value, self.gap, self.violation, self.num_steps, self.exact)
        if not all(map(_is_readable, fields)) or np.asarray(self.status).dtype.kind != "i":
            return f"Solution(status={self.status!r}, value={self.value!r}, ...)"
        statuses, value, gap, violation, steps, exact = map(np.asarray, fields)
        if statuses.ndim == 0:
            with np.printoptions(precision=6, threshold=10, linewidth=200):
                leaves = jax.tree.leaves_with_path(self.x)
                x = ", ".join(f"x{jax.tree_util.keystr(at)}={np.asarray(a)}" for at, a in leaves)
            return (
                f"Solution({Status(int(statuses)).name}, value={value:.9g}, gap={gap:.1e}, "
                f"violation={violation:.1e}, exact={exact}, num_steps={steps}, {x})"
            )
        counts = zip(*np.unique(statuses, return_counts=True), strict=True)
        tally = ", ".join(f"{count} {Status(int(status)).name}" for status, count in counts)
        return (
            f"Solution({statuses.size} problems: {tally}; {exact.sum()} exact; "
            f"largest gap {gap.max(initial=0):.1e}, most steps {steps.max(initial=0)})"
        )


def _is_readable(value: Any) -> bool:
    if isinstance(value, jax.core.Tracer):
        return False
    if isinstance(value, jax.Array):
        return value.is_fully_addressable or value.is_fully_replicated
    return isinstance(value, np.ndarray | np.generic | bool)
