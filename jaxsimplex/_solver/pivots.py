"""The state of the bold steps."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsimplex._methods.cone import Cone
from jaxsimplex._oracle.setting import Point
from jaxsimplex._solver.bound import Cuts


class Pivots(NamedTuple):
    cone: Cone
    # The cone's facets.
    cuts: Cuts
    # How far a query goes from the best point toward its target.
    stride: Array
    # 1 after a cut that was of no use, and then fading. It draws the target to the apex.
    caution: Array
    # The gap to get below, and the steps that are left to do it in.
    milestone: Array
    patience: Array
    # How often they have begun in this round.
    attempts: Array
    # The best point when they last began, whose value the least-volume simplex was cut at; or
    # their own best, while least-volume steps go on from that one.
    aside: Point


def no_pivots(like: Array) -> Pivots:
    zero, count = jnp.zeros((), like.dtype), like.size + 1
    vector, matrix = jnp.zeros(count, like.dtype), jnp.zeros((count, like.size), like.dtype)
    cuts = Cuts(matrix, matrix, vector, vector, jnp.zeros(count, jnp.int32), vector)
    counts, nowhere = (jnp.int32(0), jnp.int32(0)), Point(like, zero + jnp.inf, zero, zero)
    return Pivots(Cone(matrix, vector, vector), cuts, zero, zero, zero, *counts, nowhere)
