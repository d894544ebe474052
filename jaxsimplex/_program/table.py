"""What is known of each primitive: its degree, its kinks and its domain.

Every analysis of a program reads this table. A primitive that is not in it is the worst case.
"""

import enum
import math
from typing import NamedTuple


class Shape(enum.Enum):
    """How each piece of a primitive depends on its float operands."""

    # Every entry of the result is an entry of an operand, or a constant.
    COPY = enum.auto()
    LINEAR = enum.auto()
    # Linear in its first operand and in its last; or in the first, which is divided by the last.
    PRODUCT = enum.auto()
    QUOTIENT = enum.auto()
    # It has two derivatives, which are cheap enough for a Newton guess.
    SMOOTH = enum.auto()
    # It is constant on each piece, as a comparison is.
    STEP = enum.auto()
    OTHER = enum.auto()


class Bend(enum.Flag):
    """Which way a graph turns. The kinks of a maximum turn it up, and so does the curve of exp."""

    NONE = 0
    UP = enum.auto()
    DOWN = enum.auto()
    BOTH = UP | DOWN


class Chooses(enum.Enum):
    """What picks the piece."""

    SIDE = enum.auto()
    CLAMP = enum.auto()
    STEP = enum.auto()
    WINNER = enum.auto()
    LEADER = enum.auto()
    ORDER = enum.auto()
    # Something that the result does not show.
    HIDDEN = enum.auto()


class Facts(NamedTuple):
    shape: Shape = Shape.OTHER
    # By float operand: 1 if the result never falls as it rises, -1 if never rises, and otherwise 0.
    # The last one stands for any further operands.
    trends: tuple[int, ...] = (0,)
    bend: Bend = Bend.NONE
    chooses: Chooses | None = None
    # Whether each entry of the result is computed from the same entry of the operands.
    is_entrywise: bool = False
    # Whether a real result is never negative; or never where the operands are not.
    is_unsigned: bool = False
    keeps_sign: bool = False
    # Outside this range of the first operand, the result is not finite.
    domain: tuple[float, float] = (-math.inf, math.inf)
    # The signs of an operand so large that the result overflows.
    overflows: tuple[int, ...] = ()
    # The operand at whose zero the result is infinite, and yet finite on both sides.
    pole: int | None = None
    # Which way a smooth primitive curves.
    curve: Bend = Bend.BOTH

    def trend(self, place: int) -> int:
        return self.trends[min(place, len(self.trends) - 1)]


_UNKNOWN = Facts(bend=Bend.BOTH)
_COPY = Facts(Shape.COPY, (1,), keeps_sign=True)
_SUM = _COPY._replace(shape=Shape.LINEAR)
_WAVE = Facts(Shape.SMOOTH, is_entrywise=True)
_RISING, _FALLING = _WAVE._replace(trends=(1,)), _WAVE._replace(trends=(-1,))
_STEP = Facts(Shape.STEP, bend=Bend.BOTH, chooses=Chooses.STEP, is_entrywise=True)
_POSITIVE, _UNIT = (0.0, math.inf), (-1.0, 1.0)


def _extremes(names: str, chooses: Chooses, shape: Shape = Shape.COPY) -> dict[str, Facts]:
    """A maximum and a minimum."""
    facts = _COPY._replace(shape=shape, chooses=chooses, is_entrywise=chooses == Chooses.SIDE)
    largest, least = names.split()
    return {largest: facts._replace(bend=Bend.UP), least: facts._replace(bend=Bend.DOWN)}


_GROUPS = {
    "copy convert_element_type select_n": _COPY._replace(is_entrywise=True),
    "broadcast_in_dim concatenate dynamic_slice dynamic_update_slice gather pad reshape rev scatter"
    " slice split squeeze stack tile transpose unstack": _COPY,
    "add add_any": _SUM._replace(is_entrywise=True),
    "cumsum reduce_sum reduce_window_sum scatter-add": _SUM,
    "neg": Facts(Shape.LINEAR, (-1,), is_entrywise=True),
    "sub": Facts(Shape.LINEAR, (1, -1), is_entrywise=True),
    "scatter-sub": Facts(Shape.LINEAR, (1, -1)),
    "complex conj imag real": Facts(Shape.LINEAR, is_entrywise=True),
    "fft": Facts(Shape.LINEAR),
    "mul": Facts(Shape.PRODUCT, is_entrywise=True, keeps_sign=True),
    "bcoo_dot_general bcsr_dot_general conv_general_dilated coo_matmat coo_matvec csr_matmat"
    " csr_matvec dot_general": Facts(Shape.PRODUCT, keeps_sign=True),
    "div": Facts(Shape.QUOTIENT, is_entrywise=True, keeps_sign=True, pole=1),
    # What more is known of a power depends on its exponent.
    "integer_pow": _WAVE._replace(keeps_sign=True),
    "pow": _WAVE._replace(keeps_sign=True, domain=_POSITIVE),
    "square": _WAVE._replace(is_unsigned=True, curve=Bend.UP),
    "sqrt": _RISING._replace(is_unsigned=True, domain=_POSITIVE, curve=Bend.DOWN),
    "rsqrt": _FALLING._replace(is_unsigned=True, domain=_POSITIVE, curve=Bend.UP),
    "asinh atan cbrt erf tanh": _RISING._replace(keeps_sign=True),
    "asin atanh erf_inv": _RISING._replace(domain=_UNIT),
    "acos": _FALLING._replace(domain=_UNIT),
    "acosh": _RISING._replace(domain=(1.0, math.inf)),
    "log": _RISING._replace(domain=_POSITIVE, curve=Bend.DOWN),
    "log1p": _RISING._replace(keeps_sign=True, domain=(-1.0, math.inf), curve=Bend.DOWN),
    "exp exp2": _RISING._replace(is_unsigned=True, overflows=(1,), curve=Bend.UP),
    "expm1": _RISING._replace(keeps_sign=True, overflows=(1,), curve=Bend.UP),
    "cosh": _WAVE._replace(is_unsigned=True, overflows=(-1, 1), curve=Bend.UP),
    "sinh": _RISING._replace(keeps_sign=True, overflows=(-1, 1)),
    "logistic": _RISING._replace(is_unsigned=True),
    "erfc": _FALLING._replace(is_unsigned=True),
    "cos sin tan": _WAVE,
    "digamma lgamma": _WAVE._replace(pole=0),
    "cumlogsumexp": Facts(Shape.SMOOTH, (1,)),
    "cumprod reduce_prod": Facts(Shape.SMOOTH, keeps_sign=True),
    "cholesky custom_linear_solve triangular_solve": Facts(),
    "abs": Facts(Shape.LINEAR, (0,), Bend.UP, Chooses.SIDE, is_entrywise=True, is_unsigned=True),
    "clamp": _COPY._replace(bend=Bend.BOTH, chooses=Chooses.CLAMP, is_entrywise=True),
    "ceil eq eq_to floor ge gt le le_to lt lt_to ne round sign": _STEP,
    "and not or xor": _STEP._replace(bend=Bend.NONE, chooses=None),
    "argmax argmin": _STEP._replace(chooses=Chooses.WINNER, is_entrywise=False),
    "sort top_k": Facts(trends=(1,), bend=Bend.BOTH, chooses=Chooses.ORDER),
    "eigh reduce reduce_window svd while": _UNKNOWN._replace(chooses=Chooses.HIDDEN),
    # Its subgradient is the user's word.
    "black_box": Facts(bend=Bend.UP),
}
TABLE = {
    **{name: facts for names, facts in _GROUPS.items() for name in names.split()},
    **_extremes("max min", Chooses.SIDE),
    **_extremes("reduce_max reduce_min", Chooses.WINNER),
    **_extremes("cummax cummin", Chooses.LEADER),
    **_extremes("scatter-max scatter-min", Chooses.HIDDEN, Shape.OTHER),
    **_extremes("reduce_window_max reduce_window_min", Chooses.HIDDEN, Shape.OTHER),
}


def facts_of(name: str, params: dict) -> Facts:
    if name == "scatter" and params.get("update_jaxpr") is not None:  # `.at[].apply`
        return _UNKNOWN
    return TABLE.get(name, _UNKNOWN)
