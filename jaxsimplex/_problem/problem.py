"""The checked problem: what is fixed at compile time, and the numbers that are not."""

import contextlib
import dataclasses
import functools
import math
import numbers
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxsimplex._backend.platforms import CPU
from jaxsimplex._methods.base import Method, parse_flag
from jaxsimplex._methods.simplex import Simplex
from jaxsimplex._problem.one_kernel import is_one_kernel_on
from jaxsimplex._problem.tracing import Function, trace
from jaxsimplex._problem.variables import Layout, as_real_array, parse_like_variable, parse_variable
from jaxsimplex._program.forms import AFFINE, QUADRATIC, UNKNOWN, Form
from jaxsimplex._program.hoist import hoist
from jaxsimplex._program.reading import read
from jaxsimplex._pytrees import has_tracers, hide

DEFAULT_METHOD: Method = Simplex()
DEFAULT_TOL = {4: 1e-5, 8: 1e-8}
DEFAULT_FEAS_TOL = {4: 3e-5, 8: 1e-9}
_MOST_STEPS = 2**31 - 2


class Forms(NamedTuple):
    objective: Form
    rows: Form

    @property
    def allow_guess(self) -> bool:
        degree = max(self.objective.degree, self.rows.degree)
        return not self.objective.has_kink and degree < UNKNOWN

    @property
    def has_curved_rows(self) -> bool:
        return self.rows.degree > AFFINE

    @property
    def has_affine_rows(self) -> bool:
        return self.rows.is_affine

    @property
    def has_hessian(self) -> bool:
        return self.objective.degree > AFFINE or self.has_curved_rows

    @property
    def has_one_hessian(self) -> bool:
        """Whether the problem is its own quadratic model."""
        return self.objective.degree <= QUADRATIC and not self.has_curved_rows


@dataclasses.dataclass(frozen=True)
class Structure:
    """Everything that a change of means a new compilation."""

    layout: Layout
    objective: Function
    constraints: Function | None
    equalities: Function | None
    method: Method
    multipliers: bool
    refine: bool
    history: int
    feas_tol_given: bool
    # Without any, the code that keeps them is not traced.
    has_bounds: bool
    # That of `x0` and of the results; and that to work in, or None until the platform is known.
    given_dtype: np.dtype
    dtype: np.dtype | None
    # Whether a solve that fits one CPU kernel is compiled as one.
    one_kernel: bool
    # Set with the working dtype: the most that a function rounds anything that it computes from x
    # by, and the kind of platform.
    function_eps: float = math.nan
    platform: str = CPU
    # Whether to keep the cuts of the certificate, for multipliers and derivatives.
    certify: bool = False
    # Whether to stop after the guess, so that no cuts are compiled.
    only_guess: bool = False
    # Whether Newton's method is finishing a solve, on named pieces, and not guessing.
    is_polish: bool = False


class Parameters(NamedTuple):
    """The numbers that the solution depends on, and can be differentiated by."""

    args: list[Array]
    captured: dict[str, list[Array]]
    lower: Array
    upper: Array


@functools.partial(
    jax.tree_util.register_dataclass,
    data_fields=[
        "parameters",
        "start",
        "radius",
        "tol",
        "feas_tol",
        "max_steps",
        "aim",
        "read_eps",
    ],
    meta_fields=["structure"],
)
@dataclasses.dataclass(frozen=True)
class Problem:
    """One problem, or a batch of them if the arrays have further axes."""

    structure: Structure
    parameters: Parameters
    start: Array
    radius: Array | None
    # These are None where they were not given, until `in_dtype` fills them in.
    tol: Any
    feas_tol: Any
    max_steps: Array
    # The gap that the search goes for. It succeeds at `tol`.
    aim: Any = None
    # The `data_eps` of a search that may read the data in either of two ways.
    read_eps: Any = None

    @property
    def num_constraints(self) -> int:
        constraints = self.structure.constraints
        return constraints.layout.size if constraints else 0

    @property
    def num_equalities(self) -> int:
        equalities = self.structure.equalities
        return equalities.layout.size if equalities else 0

    @property
    def function_eps(self) -> float:
        """The rounding of the functions' arithmetic, which a bound must allow for."""
        return self.structure.function_eps

    @property
    def given_eps(self) -> float:
        """That, or the rounding of the data and of the x that is returned, if it is more."""
        return max(self.function_eps, float(np.finfo(self.structure.given_dtype).eps))

    @property
    def has_second_reading(self) -> bool:
        """Whether the data are narrower than the arithmetic. See `_solver/readings.py`."""
        return self.given_eps > self.function_eps

    @property
    def data_eps(self) -> Any:
        """The rounding that a fall, a conflict or a concavity must be clear of in this search.

        It is that of the arithmetic, except in a second reading. There it is traced.
        """
        return self.function_eps if self.read_eps is None else self.read_eps

    @property
    def forms(self) -> Forms:
        rows = self.structure.constraints
        return Forms(
            read(self.structure.objective.program).form,
            read(rows.program).form if rows and rows.layout.size else Form(),
        )

    @property
    def is_on_cpu(self) -> bool:
        return self.structure.platform == CPU

    @property
    def has_black_box(self) -> bool:
        functions = (getattr(self.structure, name) for name in self.parameters.captured)
        return any(function.program.has_black_box for function in functions)

    def with_structure(self, **changes: Any) -> "Problem":
        return dataclasses.replace(self, structure=dataclasses.replace(self.structure, **changes))


def parse_problem(
    objective: Any,
    x0: Any,
    args: Any,
    *,
    constraints: Any = None,
    equalities: Any = None,
    bounds: Any = None,
    radius: Any = None,
    tol: Any = None,
    feas_tol: Any = None,
    max_steps: Any = None,
    method: Any = DEFAULT_METHOD,
    multipliers: Any = False,
    refine: Any = False,
    history: Any = 0,
    dtype: Any = None,
) -> Problem:
    """Check and trace the arguments of `minimize`."""
    x0, bounds, radius = map(_hide_functions, (x0, bounds, radius))
    layout, start = parse_variable(x0)
    working, dtype = _parse_dtype(dtype), start.dtype
    method = parse_method(method)
    lower, upper = _parse_bounds(bounds, layout, dtype)
    args = args if isinstance(args, tuple) and not hasattr(args, "_fields") else (args,)
    multipliers, refine = parse_flag(multipliers, "multipliers"), parse_flag(refine, "refine")
    optional = {"constraints": constraints, "equalities": equalities}
    given = {"objective": objective} | {k: f for k, f in optional.items() if f is not None}
    needs_hessians = multipliers or refine or has_tracers((lower, upper))
    functions, data, captured = trace(given, layout, dtype, args, needs_hessians)
    structure = Structure(
        layout,
        functions["objective"],
        functions.get("constraints"),
        functions.get("equalities"),
        method=method,
        multipliers=multipliers,
        refine=refine,
        history=_parse_history(history),
        feas_tol_given=feas_tol is not None,
        has_bounds=bool(jax.tree.leaves(bounds)),
        given_dtype=dtype,
        dtype=working,
        one_kernel=is_one_kernel_on(),
    )
    problem = Problem(
        structure,
        Parameters(data, captured, lower, upper),
        start,
        None if radius is None else parse_radius(radius, layout, dtype),
        _parse_tolerance(tol, "tol", dtype, DEFAULT_TOL),
        _parse_tolerance(feas_tol, "feas_tol", dtype, DEFAULT_FEAS_TOL),
        _parse_max_steps(max_steps, method.default_steps(layout.size)),
    )
    if problem.has_black_box and (multipliers or refine):
        raise TypeError(
            f"{'refine' if refine else 'multipliers'}=True needs second derivatives, which a "
            "black_box function lacks. Leave it out, or write the function in jax.numpy."
        )
    return problem


def _hide_functions(tree: Any) -> Any:
    """A model's leaves may include its activations, which are no variables."""
    leaves = jax.tree.leaves(tree)
    return hide(tree, callable) if len(leaves) > 1 and any(map(callable, leaves)) else tree


def parse_method(method: Any) -> Method:
    if not isinstance(method, Method):
        raise TypeError(
            f"method must be jaxsimplex.Simplex(...) or jaxsimplex.Ellipsoid(...), not {method!r}."
        )
    return method


def parse_radius(radius: Any, layout: Layout, dtype: np.dtype) -> Any:
    vector = parse_like_variable(radius, layout, dtype, "radius", math.nan)
    if not isinstance(vector, jax.core.Tracer):
        known = jax.device_get(vector)
        if not np.all((known > 0) & np.isfinite(known)):
            raise ValueError(f"radius must be positive and finite, such as 10.0, not {radius}.")
    return vector


def _parse_bounds(bounds: Any, layout: Layout, dtype: np.dtype) -> tuple[Any, Any]:
    sides = (None, None) if bounds is None else bounds
    x0_is_tuple = issubclass((layout.tree.node_data() or (object,))[0], tuple)
    if (
        not isinstance(sides, tuple)
        or len(sides) != 2
        or (not x0_is_tuple and any(isinstance(side, tuple) for side in sides))
    ):
        raise TypeError(
            "bounds must be a tuple (lower, upper), not one pair per variable as in SciPy. For "
            "0 <= x[0] <= 1 and 2 <= x[1] <= 3, write bounds=([0, 2], [1, 3]). Each side is None, "
            "a scalar, or a list or array shaped like x0. For SciPy's Bounds, pass (b.lb, b.ub)."
        )
    return (
        parse_like_variable(sides[0], layout, dtype, "bounds[0]", -math.inf),
        parse_like_variable(sides[1], layout, dtype, "bounds[1]", math.inf),
    )


def _parse_scalar(value: Any, name: str) -> Any:
    array = as_real_array(value, name)
    array = array if isinstance(array, jax.core.Tracer) else jax.device_get(array)
    if array.ndim or array.dtype == np.bool_:
        raise TypeError(f"{name} must be one number, or None for the default, not {value!r}.")
    return array


def _parse_tolerance(value: Any, name: str, dtype: np.dtype, defaults: dict[int, float]) -> Any:
    if value is None:
        return None
    default, array = defaults[dtype.itemsize], _parse_scalar(value, name)
    if not isinstance(array, jax.core.Tracer) and not 0 <= float(array) < math.inf:
        raise ValueError(f"{name} must be finite and not negative, such as {default}, not {value}.")
    return array.astype(dtype)


def _parse_max_steps(value: Any, default: int) -> Any:
    array = _parse_scalar(default if value is None else value, "max_steps")
    if isinstance(array, jax.core.Tracer):
        return array.astype(np.int32)
    if not 1 <= float(array) < math.inf or float(array) % 1:
        raise ValueError(f"max_steps must be a positive whole number, such as 10_000, not {value}.")
    return np.int32(min(int(array), _MOST_STEPS))


def _parse_dtype(value: Any) -> np.dtype | None:
    if value is None:
        return None
    with contextlib.suppress(TypeError, ValueError):
        if (dtype := np.dtype(value)) in (np.float32, np.float64):
            return dtype
    raise TypeError(
        f"dtype must be jnp.float32, jnp.float64 or None for the default, not {value!r}."
    )


def _parse_history(value: Any) -> int:
    if value is None or value is False:
        return 0
    if value is True or not isinstance(value, numbers.Integral) or int(value) < 0:
        raise ValueError(f"history is the number of steps to record, such as 500, not {value!r}.")
    return int(value)


def hoisted(problem: Problem) -> Problem:
    """The same problem, with all that its functions compute without x done, and held as data."""
    functions, captured = {}, {}
    for name, data in problem.parameters.captured.items():
        function = getattr(problem.structure, name)
        split = hoist(function.program, problem.is_on_cpu)
        captured[name] = split.data_of_rest([*problem.parameters.args, *data])
        functions[name] = dataclasses.replace(function, program=split.rest)
    parameters = problem.parameters._replace(args=[], captured=captured)
    return dataclasses.replace(problem.with_structure(**functions), parameters=parameters)
