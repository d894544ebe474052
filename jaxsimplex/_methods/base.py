"""What the driver asks of a cutting-plane method."""

import abc
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

# A contradiction between cuts must exceed rounding by this factor, as the data were rounded too.
CLEAR_OF_ROUNDING = 8.0


class Cut(NamedTuple):
    """The half-space `depth + normal @ (x - center) <= 0`, which holds all worth keeping."""

    normal: Array
    depth: Array
    # How far rounding may have moved `depth`.
    noise: Array
    # An objective cut is made at the best value so far, and deepens whenever that improves.
    is_objective: Array
    # How much the evaluation behind this cut improved the best value.
    drop: Array


class Pricing(NamedTuple):
    """How a cut changed the weights of the certificate, which are grouped by facet."""

    factors: Array
    facet: Array
    weight: Array


class CutReport(NamedTuple):
    """What a cut proves about the region that it was made in."""

    # No feasible point of the first region is more than this below the best value.
    gap: Array
    # The part of that which is an estimate of rounding.
    rounding: Array
    # The first region seems to hold no feasible point.
    empty: Array
    # Rounding has caught up with the region, so that more cuts would prove nothing.
    spent: Array
    # The weights that prove `gap`, and those of the new region. Optional.
    proof: Pricing | None = None
    update: Pricing | None = None


class Method(abc.ABC):
    """A family of regions that can be cut and enclosed again.

    A region is a pytree with a `center` field. It spans the `free` coordinates only, and
    every normal is zero in the others.
    """

    # How many violated constraints to offer to `Simplex.merge`, and how many cuts to remember.
    combine: int = 1
    memory: int = 0

    @property
    def certifies(self) -> bool:
        """Whether its reports price single cuts. If not, derivatives take a second solve."""
        return False

    @property
    def is_bold(self) -> bool:
        """Whether the driver tries bold steps before it relies on this method's."""
        return False

    @property
    def guesses(self) -> bool:
        """Whether the driver tries a Newton guess before it makes any cut."""
        return False

    @abc.abstractmethod
    def enclose(self, center: Array, half_widths: Array, free: Array) -> Any:
        """A region that contains the given box."""

    @abc.abstractmethod
    def cut(self, region: Any, cut: Cut) -> tuple[Any, CutReport]:
        """A smaller region that contains what the cut keeps."""

    @abc.abstractmethod
    def reach(self, region: Any) -> Array:
        """How far the region extends from its center along each axis, rounding included."""

    @abc.abstractmethod
    def log_volume(self, region: Any) -> Array:
        """The logarithm of the region's volume in the free coordinates."""

    @abc.abstractmethod
    def default_steps(self, size: int) -> int:
        """A number of cuts that is ample for `size` variables."""

    def vertices(self, region: Any) -> Array | None:
        """The region's corners, if it has any."""
        return None


def simplex_log_volume(vertices: Array, free: Array) -> Array:
    """That in the free coordinates. Vertex i + 1 counts only where coordinate i is free."""
    identity = jnp.eye(free.size, dtype=vertices.dtype)
    edges = jnp.where(free[:, None] & free[None], vertices[1:] - vertices[:1], identity)
    return jnp.linalg.slogdet(edges)[1] - lax.lgamma(free.astype(edges.dtype).sum() + 1)


def check_count(value: Any, name: str, least: int) -> None:
    if not isinstance(value, int) or isinstance(value, bool) or value < least:
        raise ValueError(f"{name} must be a Python integer of at least {least}, not {value!r}.")


def read_flag(value: Any, name: str) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False, and not traced, not {value!r}.")
    return bool(value)
