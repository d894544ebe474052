"""The state of Newton's method."""

from typing import NamedTuple

import numpy as np
from jax import Array

from jaxsimplex._newton.local import Local
from jaxsimplex._newton.model import Model
from jaxsimplex._newton.residuals import Residuals

# What is next: a step on the same model, a new model, or nothing.
SAME, NEW, CONVERGED, FAILED = map(np.int32, range(4))
# The polish trusts a model for this many times the way that the last one went.
ROOM = 16.0


class Step(NamedTuple):
    """The way to a model's minimum."""

    target: Array
    # The objective's rise on the way, to first order, and twice the rest of the Lagrangian's.
    rise: Array
    bend: Array
    most_tries: Array
    has_forgiven: Array


class Iterate(NamedTuple):
    local: Local
    model: Model
    step: Step
    residuals: Residuals
    # Where the model was made, and whether that point had converged.
    origin: Array
    was_done: Array
    # Within what share of the size of x choices count as tied: discrete ones, and the others.
    ties: tuple[Array, Array]
    # How far the values of a quadratic have strayed from what its slopes predict.
    stray: Array
    stage: Array
    num_models: Array
    num_uses: Array
    # Steps that fell well short of their model's minimum, as they do near a kink.
    num_short: Array
    num_steps: Array
    num_evals: Array
