"""The checked problem: what is fixed at compile time, and the numbers that are not.

    minimize f(x)  subject to  g(x) <= 0,  h(x) == 0,  lower <= x <= upper

Here x is one flat vector. The functions are programs that hold no data, so problems that differ
only in their numbers have equal `Structure`s, and share a compilation.
"""

import dataclasses
import math
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxsimplex._backend.platforms import CPU
from jaxsimplex._problem.tracing import Function
from jaxsimplex._problem.variables import Layout
from jaxsimplex._program.forms import AFFINE, QUADRATIC, UNKNOWN, Form
from jaxsimplex._program.hoist import hoist
from jaxsimplex._program.reading import read

if TYPE_CHECKING:
    from jaxsimplex._simplex.method import Method

# By the item size of a dtype. A gap can be proved to about half of the digits in float64, and must
# stay a hundred roundings wide in float32. Tighter defaults would often end as PRECISION_LIMIT.
DEFAULT_TOL = {4: 1e-5, 8: 1e-8}
DEFAULT_FEAS_TOL = {4: 3e-5, 8: 1e-9}


class Forms(NamedTuple):
    """What the programs show of the objective and of the constraints."""

    objective: Form
    constraints: Form

    @property
    def allow_guess(self) -> bool:
        """Whether the objective is smooth, and both functions have second derivatives."""
        degree = max(self.objective.degree, self.constraints.degree)
        return not self.objective.has_kink and degree < UNKNOWN

    @property
    def has_curved_rows(self) -> bool:
        return self.constraints.degree > AFFINE

    @property
    def has_affine_rows(self) -> bool:
        """A piecewise affine row, such as `abs(x) - 1`, is neither affine nor curved."""
        return self.constraints.is_affine

    @property
    def has_hessian(self) -> bool:
        return self.objective.degree > AFFINE or self.has_curved_rows

    @property
    def has_constant_hessian(self) -> bool:
        """Whether it is a linear or quadratic program, piece by piece."""
        return self.objective.degree <= QUADRATIC and not self.has_curved_rows


@dataclasses.dataclass(frozen=True)
class Structure:
    """The static part of a problem. A change to any field means a new compilation."""

    layout: Layout
    objective: Function
    constraints: Function | None
    equalities: Function | None
    method: "Method"
    multipliers: bool
    refine: bool
    history: int
    feas_tol_given: bool
    # Without any bounds, the code that keeps them is not traced.
    has_bounds: bool
    # The dtype of `x0` and of the results.
    given_dtype: np.dtype
    # The dtype to work in. Unless the user chose it, it is None until the platform is known.
    dtype: np.dtype | None
    # Whether a solve that fits one CPU kernel is compiled as one.
    one_kernel: bool
    # Whether the guess is by the interior-point method. If so, there is no polish.
    is_interior: bool = False
    # These two are set with the working dtype. See `Problem.function_eps`. No field may be NaN:
    # from Python 3.13 on, the structure would then differ from its copies, and compile every time.
    function_eps: float = math.inf
    platform: str = CPU
    # Whether to keep what multipliers and derivatives begin from.
    certify: bool = False
    # Whether to stop after the guess, so that no cuts are compiled.
    only_guess: bool = False
    # Whether Newton's method is polishing a solution, and not guessing one.
    is_polish: bool = False
    # Whether the interior-point method is on its path, and not yet finishing.
    is_on_path: bool = False

    @property
    def keeps_certificate(self) -> bool:
        """The cuts' certificate serves the polish. With no polish, it serves only multipliers."""
        return self.certify and (self.multipliers or not self.is_interior)


class Parameters(NamedTuple):
    """The numbers that the solution depends on, and can be differentiated by."""

    args: list[Array]
    # By the name of each function that was given, the arrays that it closed over.
    captured: dict[str, list[Array]]
    lower: Array
    upper: Array


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Problem:
    """One problem, or a batch of them if the arrays have further axes."""

    structure: Structure = dataclasses.field(metadata={"static": True})
    parameters: Parameters
    start: Array
    radius: Array | None
    # These two are None where they were not given, until `in_dtype` fills them in.
    tol: Any
    feas_tol: Any
    max_steps: Array
    # The relative gap that the search goes for. It is less than `tol` for float32 data that are
    # solved in float64, where more digits cost little.
    target_tol: Any = None
    # `data_eps` as a traced number, in a solve that may make a second search.
    traced_data_eps: Any = None

    @property
    def num_constraints(self) -> int:
        constraints = self.structure.constraints
        return constraints.layout.size if constraints else 0

    @property
    def num_equalities(self) -> int:
        equalities = self.structure.equalities
        return equalities.layout.size if equalities else 0

    @property
    def has_rows(self) -> bool:
        """Whether the problem has any constraint or equality."""
        return self.num_constraints + self.num_equalities > 0

    @property
    def function_eps(self) -> float:
        """The eps of the narrowest dtype in which a function computes anything from x."""
        return self.structure.function_eps

    @property
    def given_eps(self) -> float:
        """The eps of the data and of the x that is returned, or `function_eps` if that is more."""
        return max(self.function_eps, float(np.finfo(self.structure.given_dtype).eps))

    @property
    def data_eps(self) -> Any:
        """How rough the present search takes the data to be.

        A fall, a conflict or a concavity counts only if this cannot explain it. It is
        `function_eps`, except in a second search, where it is `given_eps`.
        """
        return self.function_eps if self.traced_data_eps is None else self.traced_data_eps

    @property
    def may_search_twice(self) -> bool:
        """Whether the data are narrower than the arithmetic. See `_simplex/second_search.py`."""
        return self.given_eps > self.function_eps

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

    def with_data_eps(self, eps: Any) -> "Problem":
        return dataclasses.replace(self, traced_data_eps=eps)

    def hoisted(self) -> "Problem":
        """The same problem, with all that its functions compute without x done and held as data."""
        functions, captured = {}, {}
        for name, data in self.parameters.captured.items():
            function = getattr(self.structure, name)
            split = hoist(function.program, self.is_on_cpu)
            captured[name] = split.data_of_rest([*self.parameters.args, *data])
            functions[name] = dataclasses.replace(function, program=split.rest)
        parameters = self.parameters._replace(args=[], captured=captured)
        return dataclasses.replace(self.with_structure(**functions), parameters=parameters)
