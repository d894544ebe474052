"""`minimize`: check the arguments, and call the compiled solve that `_solve.py` describes."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax.typing import ArrayLike, DTypeLike

from jaxsimplex._arguments import DEFAULT_METHOD, parse_problem
from jaxsimplex._dispatch import solve_compiled
from jaxsimplex._interior.method import Interior
from jaxsimplex._pytrees import replicated, reveal
from jaxsimplex._simplex.method import Method
from jaxsimplex._solution import Solution

Functions = Callable[..., Any] | Sequence[Callable[..., Any]] | dict[Any, Any]


def minimize(
    objective: Callable[..., Any],
    x0: Any,
    args: Any = (),
    *,
    constraints: Functions | None = None,
    equalities: Functions | None = None,
    bounds: tuple[Any, Any] | None = None,
    radius: Any = None,
    tol: ArrayLike | None = None,
    feas_tol: ArrayLike | None = None,
    max_steps: ArrayLike | None = None,
    method: Method | Interior = DEFAULT_METHOD,
    multipliers: bool = False,
    refine: bool = False,
    history: int = 0,
    dtype: DTypeLike | None = None,
) -> Solution:
    """Minimize a convex function, smooth or not, and prove how near the answer is.

        minimize objective(x)  subject to  constraints(x) <= 0,  equalities(x) == 0,
                                           lower <= x <= upper

    It works under `jit`, `vmap`, `grad` and `jvp`. A numerical failure is a status, not an error.

    Args:
      objective: A function `(x, *args)` that returns a convex scalar.
      x0: An array, scalar, list of numbers or pytree of arrays. It gives `x` its structure and
        dtype and says where to begin looking. It need not be feasible.
      args: A tuple of pytrees passed to every function. Anything else is taken as one argument.
      constraints: A function `(x, *args)`, or a list or dict of them, returning arrays or
        pytrees of convex values that must be at most zero. Multipliers have the same structure.
      equalities: The same for affine values that must be zero. Redundant rows are fine.
      bounds: `(lower, upper)`, each None, a scalar, or shaped like `x0`. No function is
        evaluated outside them.
      radius: The half-width of the first search box, a scalar or shaped like `x0`. The box
        grows when it is too small.
      tol: The gap to stop at, relative to `max(abs(value), 1)`, and tighter for an objective
        that varies by less than 1 over the size of `x`. The default is 1e-8, or 1e-5 if `x0` or
        `dtype` is float32. A search that works in float64 still aims for 1e-8.
      feas_tol: How far outside a constraint `x` may lie, relative to its own size. It is used
        only if the gap cannot be closed with strictly feasible points. The default is 1e-9, and
        for float32 data what their rounding explains. It is 3e-5 if `dtype` is float32.
      max_steps: The most steps to take. The default grows as the square of the dimension.
      method: `Simplex(...)`, `Interior()` or `Ellipsoid(...)`.
      multipliers: Also return Lagrange multipliers.
      refine: Finish with Newton's method, to make `x` accurate to rounding. `Solution.exact` says
        whether that succeeded. Differentiation implies it.
      history: The number of cuts to record. With any, there is no guess.
      dtype: The dtype to work in, whatever that of `x0` and of the results. The default is
        float64, except on a platform that lacks it. No global setting is changed.

    >>> import jax.numpy as jnp, jaxsimplex
    >>> solution = jaxsimplex.minimize(
    ...     lambda x: jnp.abs(x - 2).sum(), jnp.zeros(2), constraints=lambda x: x.sum() - 1
    ... )
    >>> bool(solution.success), round(float(solution.value), 3)
    (True, 3.0)
    """
    # Options and constants must be copied to the device. A guard on copies back stays as it is.
    with jax.transfer_guard_host_to_device("allow"):
        problem = parse_problem(
            objective,
            x0,
            args,
            constraints=constraints,
            equalities=equalities,
            bounds=bounds,
            radius=radius,
            tol=tol,
            feas_tol=feas_tol,
            max_steps=max_steps,
            method=method,
            multipliers=multipliers,
            refine=refine,
            history=history,
            dtype=dtype,
        )
        return reveal(solve_compiled(jax.tree.map(replicated, problem)))
