"""The minimum of an LP or QP whose guess was proved. It is exact, and its slots are at hand."""

import jax.numpy as jnp
from jax import Array, lax

from jaxsimplex._derivatives import pieces as piecewise
from jaxsimplex._derivatives.bundle import Minimum
from jaxsimplex._derivatives.pieces import Pieces
from jaxsimplex._guess.slots import Slots
from jaxsimplex._oracle.rows import OBJECTIVE
from jaxsimplex._problem.problem import Problem


def from_slots(
    problem: Problem, x: Array, held: Slots, rows: Array
) -> tuple[Minimum, Array | None]:
    """The minimum and the Hessian. The objective takes a last slot, as it does in the polish."""
    rows = jnp.pad(rows, (0, 1), constant_values=OBJECTIVE)
    slots = Slots(
        jnp.pad(held.directions, (0, 1)),
        jnp.append(held.is_free, False),
        jnp.append(held.is_held, True),
        *(jnp.pad(vector, (0, 1), constant_values=1) for vector in (held.prices, held.lengths)),
    )
    pieces = Pieces(jnp.broadcast_to(x, (rows.size, x.size)), rows)
    gradients = lax.map(lambda row: piecewise.tangent_plane(problem, row, x)[1], rows)
    hessian = piecewise.hessian(problem, Pieces(x[None], rows[-1:]), slots.prices[-1:])
    no = jnp.zeros((), bool)
    return Minimum(jnp.zeros_like(x), no, pieces, gradients, slots.prices, slots), hessian
