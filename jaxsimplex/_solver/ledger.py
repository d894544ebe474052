"""The heaviest cuts of the certificate, in memory that does not grow with the steps.

A cut enters one facet only, and from then on is scaled with that facet. So each facet keeps its
few heaviest cuts; the polish finds any other that the solution needs.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsimplex._arrays import argmax, entry, is_at, with_entry
from jaxsimplex._methods.base import Pricing
from jaxsimplex._oracle.probe import UNPRICED

_CUTS_PER_FACET = 4


class Ledger(NamedTuple):
    """Cut k was made from row `rows[k]` at `points[k]`. Weights are laid out by facet."""

    points: Array
    rows: Array
    weights: Array


def empty_ledger(like: Array) -> Ledger:
    shape = (like.size + 1, _CUTS_PER_FACET)
    count = shape[0] * shape[1]
    points = jnp.zeros((count, like.size), like.dtype)
    return Ledger(points, jnp.full(count, UNPRICED, jnp.int32), jnp.zeros(shape, like.dtype))


def ledger_of(points: Array, rows: Array, weights: Array) -> Ledger:
    """The ledger of one cut a facet."""
    weights = jnp.pad(weights[:, None], ((0, 0), (0, _CUTS_PER_FACET - 1)))
    return Ledger(points.repeat(_CUTS_PER_FACET, 0), rows.repeat(_CUTS_PER_FACET), weights)


def record(ledger: Ledger, pricing: Pricing, x: Array, row: Array) -> Ledger:
    """Scale the old cuts, and put the new one in place of the lightest in its facet."""
    weights = ledger.weights * pricing.factors[:, None]
    slot = pricing.facet * _CUTS_PER_FACET + argmax(-entry(ledger.weights, pricing.facet))
    weight = jnp.where(row == UNPRICED, 0, pricing.weight)
    weights = jnp.where(is_at(slot, weights.size).reshape(weights.shape), weight, weights)
    return Ledger(*with_entry((ledger.points, ledger.rows), slot, (x, row)), weights)
