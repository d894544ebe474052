"""What the library knows about each of JAX's primitives. Every analysis of a program reads this.

`TABLE` gives each primitive's linearity, kinks, monotonicity and domain. The sets after it group
primitives for narrower questions. Other modules name a primitive only to apply a rule to it.

To add a primitive:

1. Give it `Facts` in `_GROUPS`. `tests/test_table.py` checks each entry against numbers, and needs
   an example call in its `CALLS` unless `lax.<name>` takes plain vectors. A primitive with no entry
   is taken to be neither convex nor smooth, which is safe, but rules out any guess.
2. Add it to `FITS_KERNEL` if XLA compiles it to a loop with no call to a library, as it does for
   entrywise functions. Otherwise a solve that uses it runs several times slower on a CPU. If XLA
   cannot, a solve that uses it will then fail to compile, so try one.
3. If it has a kink, set both `kink_bend` and `kink`. Use `Bend.BOTH` unless the whole primitive is
   convex or concave, and `KinkKind.OPAQUE` if no other kind fits. The table's test does not check
   the kind, so test a derivative at that kink. A new kind needs a `Chooser` (`_program/choices.py`)
   and an entry in `_CHOOSERS` of `_newton/pieces.py`.
4. If JAX's derivative can be NaN or fail to be a subgradient, add a rule to
   `_program/subgradients.py`.
"""

import enum
import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

from jax import lax
from jax.extend import core
from jax.extend.core import primitives


class Linearity(enum.Enum):
    """How a primitive depends on its float operands, between any kinks that it has."""

    # Every entry of the result is an entry of an operand, or a constant.
    COPY = enum.auto()
    LINEAR = enum.auto()
    # It is linear in its first operand, and linear in its last.
    PRODUCT = enum.auto()
    # It is linear in its first operand, which is divided by its last.
    QUOTIENT = enum.auto()
    # It has two derivatives, and they are cheap enough for a Newton guess.
    SMOOTH = enum.auto()
    # It is piecewise constant, as a comparison is.
    STEP = enum.auto()
    OTHER = enum.auto()


class Bend(enum.Flag):
    """Which way a graph turns. UP is convex, as `max` and `exp` are, and DOWN is concave."""

    NONE = 0
    UP = enum.auto()
    DOWN = enum.auto()
    BOTH = UP | DOWN


class KinkKind(enum.Enum):
    """What an operation with a kink chooses, and so how its smooth pieces are told apart."""

    # One of two sides, as `abs` and `max` do; or one of three, as `clamp` does.
    SIDE = enum.auto()
    CLAMP = enum.auto()
    # Its own result, which is piecewise constant.
    STEP = enum.auto()
    # The extreme entry of a reduction; or that of each prefix, as `cummax` does.
    EXTREME_ENTRY = enum.auto()
    RUNNING_EXTREME = enum.auto()
    # A permutation, as `sort` does.
    ORDER = enum.auto()
    # Something that its result does not show, as a `while_loop` may.
    OPAQUE = enum.auto()
    # These three take several instructions to spell. `_program/spellings.py` recognizes them.
    NORM = enum.auto()
    EIGENVALUES = enum.auto()
    EXTREME_EIGENVALUE = enum.auto()


class Facts(NamedTuple):
    """One entry of the table."""

    linearity: Linearity = Linearity.OTHER
    # For each float operand: 1 if the result is nondecreasing in it, -1 if it is nonincreasing, and
    # otherwise 0. The last entry stands for any further operands.
    monotonicity: tuple[int, ...] = (0,)
    # Which way the graph turns at its kinks, and what is chosen there.
    kink_bend: Bend = Bend.NONE
    kink: KinkKind | None = None
    # Whether each entry of the result is computed from the same entry of the operands.
    is_entrywise: bool = False
    # Whether a real result is never negative.
    is_nonnegative: bool = False
    # Whether it is never negative where none of the operands is.
    keeps_sign: bool = False
    # Outside this range of the first operand, the result is not finite.
    domain: tuple[float, float] = (-math.inf, math.inf)
    # The signs for which a large operand makes the result overflow.
    overflows: tuple[int, ...] = ()
    # The operand at whose zero the result is infinite, and yet finite on both sides.
    pole: int | None = None
    # Which way the graph of a SMOOTH primitive turns.
    curvature: Bend = Bend.BOTH

    def monotonicity_in(self, place: int) -> int:
        return self.monotonicity[min(place, len(self.monotonicity) - 1)]


_UNKNOWN = Facts(kink_bend=Bend.BOTH)
_COPY = Facts(Linearity.COPY, (1,), keeps_sign=True)
_SUM = _COPY._replace(linearity=Linearity.LINEAR)
_SMOOTH = Facts(Linearity.SMOOTH, is_entrywise=True)
_RISING, _FALLING = _SMOOTH._replace(monotonicity=(1,)), _SMOOTH._replace(monotonicity=(-1,))
_STEP = Facts(Linearity.STEP, kink_bend=Bend.BOTH, kink=KinkKind.STEP, is_entrywise=True)
_POSITIVE, _UNIT = (0.0, math.inf), (-1.0, 1.0)


def _extremes(largest: str, least: str, kink: KinkKind) -> dict[str, Facts]:
    """The entries of a maximum and of its minimum."""
    linearity = Linearity.OTHER if kink == KinkKind.OPAQUE else Linearity.COPY
    facts = _COPY._replace(linearity=linearity, kink=kink, is_entrywise=kink == KinkKind.SIDE)
    return {largest: facts._replace(kink_bend=Bend.UP), least: facts._replace(kink_bend=Bend.DOWN)}


def _names(text: str) -> frozenset[str]:
    return frozenset(text.split())


# Each key lists the primitives that share the facts.
_GROUPS = {
    "copy convert_element_type select_n": _COPY._replace(is_entrywise=True),
    "broadcast_in_dim concatenate dynamic_slice dynamic_update_slice gather pad reshape rev scatter"
    " slice split squeeze stack tile transpose unstack": _COPY,
    "add add_any": _SUM._replace(is_entrywise=True),
    "cumsum reduce_sum reduce_window_sum scatter-add": _SUM,
    "neg": Facts(Linearity.LINEAR, (-1,), is_entrywise=True),
    "sub": Facts(Linearity.LINEAR, (1, -1), is_entrywise=True),
    "scatter-sub": Facts(Linearity.LINEAR, (1, -1)),
    "complex conj imag real": Facts(Linearity.LINEAR, is_entrywise=True),
    "fft": Facts(Linearity.LINEAR),
    "mul": Facts(Linearity.PRODUCT, is_entrywise=True, keeps_sign=True),
    "bcoo_dot_general bcsr_dot_general conv_general_dilated coo_matmat coo_matvec csr_matmat"
    " csr_matvec dot_general": Facts(Linearity.PRODUCT, keeps_sign=True),
    "div": Facts(Linearity.QUOTIENT, is_entrywise=True, keeps_sign=True, pole=1),
    # What more is known of a power depends on its exponent.
    "integer_pow": _SMOOTH._replace(keeps_sign=True),
    "pow": _SMOOTH._replace(keeps_sign=True, domain=_POSITIVE),
    "square": _SMOOTH._replace(is_nonnegative=True, curvature=Bend.UP),
    "sqrt": _RISING._replace(is_nonnegative=True, domain=_POSITIVE, curvature=Bend.DOWN),
    "rsqrt": _FALLING._replace(is_nonnegative=True, domain=_POSITIVE, curvature=Bend.UP),
    "asinh atan cbrt erf tanh": _RISING._replace(keeps_sign=True),
    "asin atanh erf_inv": _RISING._replace(domain=_UNIT),
    "acos": _FALLING._replace(domain=_UNIT),
    "acosh": _RISING._replace(domain=(1.0, math.inf)),
    "log log2": _RISING._replace(domain=_POSITIVE, curvature=Bend.DOWN),
    "log1p log2p1": _RISING._replace(keeps_sign=True, domain=(-1.0, math.inf), curvature=Bend.DOWN),
    "exp exp2": _RISING._replace(is_nonnegative=True, overflows=(1,), curvature=Bend.UP),
    "expm1 exp2m1": _RISING._replace(keeps_sign=True, overflows=(1,), curvature=Bend.UP),
    "cosh": _SMOOTH._replace(is_nonnegative=True, overflows=(-1, 1), curvature=Bend.UP),
    "sinh": _RISING._replace(keeps_sign=True, overflows=(-1, 1)),
    "logistic": _RISING._replace(is_nonnegative=True),
    "erfc": _FALLING._replace(is_nonnegative=True),
    "cos one_minus_square sin tan": _SMOOTH,
    "digamma lgamma": _SMOOTH._replace(pole=0),
    "cumlogsumexp": Facts(Linearity.SMOOTH, (1,)),
    "cumprod reduce_prod": Facts(Linearity.SMOOTH, keeps_sign=True),
    "cholesky custom_linear_solve triangular_solve": Facts(),
    "abs": Facts(
        Linearity.LINEAR, (0,), Bend.UP, KinkKind.SIDE, is_entrywise=True, is_nonnegative=True
    ),
    "clamp": _COPY._replace(kink_bend=Bend.BOTH, kink=KinkKind.CLAMP, is_entrywise=True),
    "ceil eq eq_to floor ge gt le le_to lt lt_to ne round sign": _STEP,
    "and not or xor": _STEP._replace(kink_bend=Bend.NONE, kink=None),
    "argmax argmin": _STEP._replace(kink=KinkKind.EXTREME_ENTRY, is_entrywise=False),
    "sort top_k": Facts(monotonicity=(1,), kink_bend=Bend.BOTH, kink=KinkKind.ORDER),
    "eigh reduce reduce_window svd while": _UNKNOWN._replace(kink=KinkKind.OPAQUE),
    # The user promises that a black box is convex, and that its slope is a subgradient.
    "black_box": Facts(kink_bend=Bend.UP),
}
TABLE = {
    **{name: facts for names, facts in _GROUPS.items() for name in names.split()},
    **_extremes("max", "min", KinkKind.SIDE),
    **_extremes("reduce_max", "reduce_min", KinkKind.EXTREME_ENTRY),
    **_extremes("cummax", "cummin", KinkKind.RUNNING_EXTREME),
    **_extremes("scatter-max", "scatter-min", KinkKind.OPAQUE),
    **_extremes("reduce_window_max", "reduce_window_min", KinkKind.OPAQUE),
}


def facts_of(name: str, params: dict) -> Facts:
    # A scatter with a function of its own comes from `.at[].apply`, and may do anything.
    if name == "scatter" and params.get("update_jaxpr") is not None:
        return _UNKNOWN
    # An index that is out of range may give a number that no operand holds.
    if name == "gather" and (params.get("fill_value") or 0) < 0:
        return TABLE[name]._replace(keeps_sign=False)
    return TABLE.get(name, _UNKNOWN)


# Calls that change nothing about what is computed, with the parameter that holds each one's body.
PLAIN_CALLS = {
    "jit": "jaxpr",
    "remat2": "jaxpr",
    "checkpoint": "jaxpr",
    "closed_call": "call_jaxpr",
}
CUSTOM_CALLS = _names("custom_jvp_call custom_vjp_call")
# JAX differentiates these by a rule, and never through the code inside them.
HAS_OWN_RULE = CUSTOM_CALLS | {"custom_linear_solve"}
# Code that holds one of these may not have the derivative that its operations suggest.
NOT_DIFFERENTIATED = _names("debug_callback ffi_call io_callback pure_callback stop_gradient")

# Powers whose exponent is in their name.
ROOTS = {"sqrt": 1 / 2, "cbrt": 1 / 3}
# Primitives that return values in order: increasing if this says 1, and decreasing if -1.
ORDERED = {"sort": 1, "eigh": 1, "top_k": -1, "svd": -1}
# Each inequality is true where this sign times `left - right` is positive.
INEQUALITIES = {"gt": 1, "ge": 1, "lt": -1, "le": -1}
EQUALITY_TESTS = _names("eq eq_to ne")
LOGIC = _names("and not or reduce_and reduce_or")
EXTREMES = _names("max min reduce_max reduce_min")
# These undo an exponential in their last operand.
UNDO_EXPONENTIALS = _names("div log log1p log2")
# These only move, drop or convert the entries of their one operand.
RESHAPES = _names("broadcast_in_dim convert_element_type reshape slice squeeze transpose")
STEPS_AT_WHOLE_NUMBERS = _names("ceil convert_element_type floor")
ARITHMETIC = _names("add div mul sub")
SLICES = _names("dynamic_slice rev slice")
CASTS = _names("bitcast_convert_type convert_element_type")
# These cost nothing where they are used, and would cost memory if their results were stored.
FREE = _names("broadcast_in_dim iota")
# These do no arithmetic, so they cost next to nothing where their result is read.
VIEWS = FREE | _names(
    "convert_element_type copy reshape slice split squeeze stop_gradient transpose"
)
# Inside a linear function, a scaling keeps the zeros of one operand, and a sum those of all.
SCALINGS, SUMS = _names("div mul"), _names("add add_any convert_element_type neg sub")

# JAX's own operations run in any float dtype. A callback, a foreign call or a look at bits does
# not.
_OF_JAX = {
    each.name
    for module in (lax, lax.linalg, primitives)
    for each in vars(module).values()
    if isinstance(each, core.Primitive)
}
TAKES_ANY_FLOAT = (_names("black_box geqp3 geqrf") | _OF_JAX) - _names(
    "bitcast_convert_type nextafter reduce_precision"
)
# So do those of `jax.experimental.sparse`. It is slow to import, so they are known by prefix.
SPARSE_PREFIXES = ("bcoo_", "bcsr_", "coo_", "csr_", "todense")
# These have a jaxpr as a parameter, and it reads nothing but their operands.
SELF_CONTAINED_PREFIXES = ("scatter", "reduce", "select_and_scatter", "custom_linear_solve")

# What XLA can compile into one CPU kernel. `_backend/stand_ins.py` replaces some of the others.
LOOPS_AND_BRANCHES = _names("cond scan while")
KERNEL_CALLS = CUSTOM_CALLS | LOOPS_AND_BRANCHES | {"jit"}
FITS_KERNEL = KERNEL_CALLS | _names(
    """abs acos acosh add add_any and argmax argmin asin asinh atan atan2 atanh
    bitcast_convert_type broadcast_in_dim cbrt ceil clamp concatenate convert_element_type copy cos
    cosh cumlogsumexp cummax cummin cumprod cumsum digamma div dot_general dynamic_slice
    dynamic_update_slice eq eq_to erf erf_inv erfc exp exp2 expm1 floor gather ge gt integer_pow
    iota is_finite le le_to lgamma log log1p log2 logistic lt lt_to max min mul ne neg not or pad
    exp2m1 log2p1 one_minus_square
    optimization_barrier polygamma pow reduce reduce_and reduce_max reduce_min reduce_or
    reduce_prod reduce_sum rem reshape rev round rsqrt select_n shift_right_arithmetic sign sin sinh
    slice split sqrt square squeeze stack stop_gradient sub tan tanh tile transpose unstack xor"""
)
LAPACK = _names(
    """cholesky eig eigh geqp3 geqrf hessenberg householder_product lu ormqr qr schur svd
    triangular_solve tridiagonal tridiagonal_solve"""
)
# On meaningless input, these may raise an error or never return.
NEEDS_VALID_INPUT = _names("ffi_call pure_callback while")


def bind(primitive: core.Primitive, params: dict[str, Any], operands: Sequence[Any]) -> list[Any]:
    """Apply a primitive with the parameters that a jaxpr has for it, and list its results."""
    given = primitive.get_bind_params(params)
    functions, given = given if isinstance(given, tuple) else ((), given)
    results = primitive.bind(*functions, *operands, **given)
    return list(results) if primitive.multiple_results else [results]


def nested_jaxprs(params: dict[str, Any]) -> Iterator[Any]:
    """The jaxprs among a primitive's parameters, such as the body of a loop."""
    for value in params.values():
        for item in value if isinstance(value, tuple) else (value,):
            if isinstance(item, core.Jaxpr | core.ClosedJaxpr):
                yield item


def all_equations(jaxpr: Any) -> Iterator[Any]:
    """Every equation of a jaxpr, at any depth."""
    for equation in getattr(jaxpr, "jaxpr", jaxpr).eqns:
        yield equation
        for body in nested_jaxprs(equation.params):
            yield from all_equations(body)


def is_named_axis(effect: Any) -> bool:
    """Whether an effect is the use of a named axis. JAX does not export that class."""
    return type(effect).__name__ == "NamedAxisEffect"
