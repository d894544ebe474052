"""What stays fixed while Newton's method runs."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsimplex._arrays import larger, natural_size, smaller
from jaxsimplex._newton.pieces import SwitchRates
from jaxsimplex._oracle.setting import Setting
from jaxsimplex._problem.problem import Problem


class Task(NamedTuple):
    problem: Problem
    setting: Setting
    # The guess has a limit on its steps.
    most_steps: Array | None = None
    # The polish stays near one point, so it knows the sizes of x and of the objective beforehand.
    gauge: SwitchRates | None = None
    scale: Array | None = None

    @property
    def is_polish(self) -> bool:
        return self.problem.structure.is_polish

    def size_at(self, x: Array) -> Array:
        return natural_size(x) if self.gauge is None else self.gauge.size

    def clipped(self, x: Array) -> Array:
        lower, upper = self.setting.lower, self.setting.upper
        return smaller(larger(x, lower), upper) if self.problem.structure.has_bounds else x

    def distance(self, x: Array, other: Array) -> Array:
        """As a share of the size of `x`."""
        return jnp.max(jnp.abs(other - x) / self.size_at(x))
