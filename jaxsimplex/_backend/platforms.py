"""A call whose code and precision depend on the platform that it is lowered for.

`jax.enable_x64` covers tracing only. Batching, differentiating and lowering come later, outside
the block, where float64 would be cut short. So the call is a primitive, and each of its rules
enters the block again. It is traced for the default device, and for another only if lowered there.
"""

import contextlib
import contextvars
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend import core
from jax.extend.mlir import ir
from jax.extend.mlir.dialects import stablehlo
from jax.interpreters import ad, batching, mlir

from jaxsimplex._pytrees import leaves_and_tree, shapes_of

# Every other platform is treated as a GPU is.
CPU, GPU, NO_FLOAT64 = "cpu", "gpu", "no float64"
_KINDS = {"cpu": CPU, "tpu": NO_FLOAT64, "metal": NO_FLOAT64}

_traced_for = contextvars.ContextVar("platform", default="")
_call = core.Primitive("jaxsimplex")
_call.multiple_results = True

Flat = Callable[..., Sequence[Any]]


class _Versions(NamedTuple):
    """For a kind of platform: the function of flat arrays, and whether it needs 64-bit types."""

    function: Callable[[str], Flat]
    x64: Callable[[str], bool]


def default_platform() -> str:
    """The kind of platform that a computation goes to unless its data are committed to another."""
    chosen = jax.default_device.value or jax.default_backend()
    return kind_of(getattr(chosen, "platform", chosen))


def kind_of(platform: str) -> str:
    return _KINDS.get(platform.lower(), GPU)


def expecting(device: Any) -> contextlib.AbstractContextManager[Any]:
    """A block whose solves are traced for this device at once, and not again when lowered."""
    is_expected = device is None or kind_of(device.platform) == default_platform()
    return contextlib.nullcontext() if is_expected else jax.default_device(device)


def traced_for() -> str:
    """The kind of platform that the code which is now being traced will run on."""
    return _traced_for.get() or default_platform()


@contextlib.contextmanager
def _tracing(versions: Any, platform: str) -> Iterator[None]:
    token = _traced_for.set(platform)
    try:
        with jax.enable_x64(versions.x64(platform)):
            yield
    finally:
        _traced_for.reset(token)


def per_platform(function: Callable[..., Any], x64: Callable[[str], bool], *args: Any) -> Any:
    """`function(platform, *args)`, with 64-bit types on if they are already, or `x64(platform)`.

    Its results must have the same types on every platform, and ones that the caller can hold.
    """
    (leaves, tree), trees = leaves_and_tree(args), []
    is_on = jax.dtypes.canonicalize_dtype(jnp.float64) == jnp.float64

    def flat(platform: str, *arrays: Array) -> list[Array]:
        results, structure = leaves_and_tree(function(platform, *tree.unflatten(arrays)))
        trees.append(structure)
        return results

    versions = _Versions(lambda p: functools.partial(flat, p), lambda p: is_on or x64(p))
    results = _bind(versions, list(map(jnp.asarray, leaves)))
    return trees[0].unflatten(results)


def _bind(versions: _Versions, arrays: Sequence[Any]) -> list[Any]:
    platform, shapes = default_platform(), shapes_of(map(jax.typeof, arrays))
    with _tracing(versions, platform):
        jaxpr = jax.make_jaxpr(versions.function(platform))(*shapes)

    def function(other: str) -> Flat:
        if other != platform:
            return versions.function(other)
        # To name a function that has no name, JAX prints it, and this one holds the whole program.
        return lambda *arrays: core.jaxpr_as_fun(jaxpr)(*arrays)

    return _call.bind(*arrays, jaxpr=jaxpr, versions=_Opaque(versions._replace(function=function)))


class _Opaque:
    """Keeps closures out of printed jaxprs."""

    def __init__(self, versions: _Versions) -> None:
        self.function, self.x64 = versions

    def __repr__(self) -> str:
        return "..."

    def bind(self, transform: Callable[[Flat], Flat], arrays: Sequence[Any]) -> list[Any]:
        return _bind(_Versions(lambda p: transform(self.function(p)), self.x64), arrays)


def _run(*arrays: Array, jaxpr: Any, versions: _Opaque) -> Sequence[Array]:
    with _tracing(versions, default_platform()):
        return versions.function(default_platform())(*arrays)


def _lower(name: str | None, context: Any, *values: Any, jaxpr: Any, versions: _Opaque) -> Any:
    if name is None:
        platform = (
            GPU if jax.default_backend() in ("cpu", "tpu") else kind_of(jax.default_backend())
        )
    else:
        platform = _KINDS[name]
    with _tracing(versions, platform):
        if context.dim_var_values:  # Symbolic sizes must be of the default integer type.
            kind = ir.RankedTensorType.get((), mlir.dtype_to_ir_type(jnp.result_type(int)))
            sizes = [stablehlo.convert(kind, size) for size in context.dim_var_values]
            context = context.replace(dim_var_values=sizes)
        return mlir.lower_fun(versions.function(platform))(context, *values)


def _batch(arrays: Sequence[Any], axes: Sequence[Any], jaxpr: Any, versions: _Opaque) -> Any:
    results = versions.bind(lambda function: jax.vmap(function, tuple(axes)), arrays)
    return results, [0] * len(results)


def _of_some(function: Flat, known: dict[int, Any], places: list[int]) -> Flat:
    """The function of the arguments at `places`, with the others `known`."""

    def of_some(*given: Array) -> Sequence[Array]:
        every = known | dict(zip(places, given, strict=True))
        return function(*(every[place] for place in range(len(every))))

    return of_some


def _push_forward(arrays: Sequence[Any], changes: Sequence[Any], **params: Any) -> Any:
    """The rule for `jvp`. It is used only on a call whose results are all floats."""
    places = [k for k, change in enumerate(changes) if type(change) is not ad.Zero]
    count = len(arrays)

    def transform(function: Flat) -> Flat:
        def pushed(*given: Array) -> Sequence[Array]:
            of_moving = _of_some(function, dict(enumerate(given[:count])), places)
            return jax.jvp(of_moving, tuple(given[k] for k in places), given[count:])[1]

        return pushed

    moved = params["versions"].bind(transform, [*arrays, *(changes[k] for k in places)])
    return _call.bind(*arrays, **params), moved


def _transpose(cotangents: Sequence[Any], *arrays: Any, jaxpr: Any, versions: _Opaque) -> Any:
    places = [k for k, array in enumerate(arrays) if ad.is_undefined_primal(array)]
    fixed = [k for k in range(len(arrays)) if k not in places]
    used = [k for k, cotangent in enumerate(cotangents) if type(cotangent) is not ad.Zero]
    shapes = shapes_of(arrays[k].aval for k in places)

    def transform(function: Flat) -> Flat:
        def pulled(*given: Array) -> Sequence[Array]:
            linear = _of_some(function, dict(zip(fixed, given, strict=False)), places)

            def of_used(*changes: Array) -> tuple[Array, ...]:
                results = linear(*changes)
                return tuple(results[k] for k in used)

            return jax.linear_transpose(of_used, *shapes)(given[len(fixed) :])

        return pulled

    found = versions.bind(transform, [*(arrays[k] for k in fixed), *(cotangents[k] for k in used)])
    return list(map(dict(zip(places, found, strict=True)).get, range(len(arrays))))


_call.def_impl(_run)
_call.def_effectful_abstract_eval(lambda *_, jaxpr, versions: (jaxpr.out_avals, jaxpr.effects))
mlir.register_lowering(_call, functools.partial(_lower, None))
for _name in ("cpu", "tpu"):
    mlir.register_lowering(_call, functools.partial(_lower, _name), _name)
batching.primitive_batchers[_call] = _batch
ad.primitive_jvps[_call] = _push_forward
ad.primitive_transposes[_call] = _transpose
