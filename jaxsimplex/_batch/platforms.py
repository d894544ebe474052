"""Choose between two layouts of a computation by platform, and trace only the one that is used.

`lax.platform_dependent` traces both, and batching the solver for an accelerator takes longer than
all other tracing together. So the layout that the default backend has no use for is held by a
primitive, which traces it if it is ever lowered: for another device, or by `jax.export`.
"""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array, lax
from jax.extend import core
from jax.interpreters import mlir

Layout = Callable[[list[Array]], Any]

_deferred = core.Primitive("jaxsimplex_other_platform")
_deferred.multiple_results = True


def by_platform(on_cpu: Layout, elsewhere: Layout, leaves: list[Array]) -> Any:
    """The result of either layout. It must not be batched or differentiated."""
    is_cpu = jax.default_backend() == "cpu"
    native, other = (on_cpu, elsewhere) if is_cpu else (elsewhere, on_cpu)
    traced, shapes = jax.make_jaxpr(native, return_shape=True)(leaves)
    x64 = jax.dtypes.canonicalize_dtype(np.float64) == np.float64

    def function(*arrays: Array) -> list[Array]:
        with jax.enable_x64(x64):  # lowering may come after the caller's `with` block has ended
            return jax.tree.leaves(other(list(arrays)))

    branches = [
        lambda: core.jaxpr_as_fun(traced)(*leaves),
        lambda: _deferred.bind(*leaves, function=function, avals=tuple(traced.out_avals)),
    ]
    cpu, default = branches if is_cpu else branches[::-1]
    results = lax.platform_dependent(cpu=cpu, default=default)
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


def _run(*arrays: Array, function: Callable[..., list[Array]], avals: Any) -> list[Array]:
    return function(*arrays)


_deferred.def_impl(_run)
_deferred.def_abstract_eval(lambda *_, function, avals: avals)
mlir.register_lowering(_deferred, mlir.lower_fun(_run))
