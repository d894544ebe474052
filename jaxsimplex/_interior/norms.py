"""Find the vector z under a Euclidean norm ‖z‖, however the program spells it.

Between the squares and the root, each value is a sum of squares. So it can be carried as its
*roots*: an array with a first axis more, whose squares sum to the value along that axis. A square
has its operand as its one root, a sum joins the roots of its terms, and a weight w scales them by
√w.
"""

from collections import ChainMap
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsimplex._arrays import dot, epsilon, larger, where
from jaxsimplex._newton import resolution
from jaxsimplex._primitives import RESHAPES, Linearity
from jaxsimplex._program.evaluate import apply
from jaxsimplex._program.forms import QUADRATIC, is_piecewise_linear
from jaxsimplex._program.program import Instruction, Program, Slots
from jaxsimplex._program.reading import Kink, KinkPath
from jaxsimplex._program.spellings import NormSpelling, exponent_of


def spelling_of(kink: Kink) -> NormSpelling:
    return kink.reading.norms[kink.instruction.outputs[0]]


def is_euclidean(kink: Kink, path: KinkPath) -> bool:
    """Whether `roots_and_square` can read this norm. A p-norm it cannot."""
    if _is_of_squares(kink):
        return True
    form, is_in_body = kink.reading.forms[kink.instruction.inputs[0]], len(path) > 1
    is_root = exponent_of(kink.reading.program, kink.instruction) == 1 / 2
    return is_root and form.degree == QUADRATIC and not (form.has_kink or is_in_body)


def _is_of_squares(kink: Kink) -> bool:
    spelling, program = spelling_of(kink), kink.reading.program
    if spelling.is_hypot or kink.instruction.name == "abs":
        return True
    *steps, root = spelling.steps

    def is_readable(step: Instruction) -> bool:
        if _is_square(program, step) or step.name == "real":
            return True
        is_linear = is_piecewise_linear(step, [kink.reading.forms[slot] for slot in step.inputs])
        is_plain = len(step.outputs) == 1 and program.is_real(step.outputs[0])
        return is_linear and is_plain and not step.facts.kink and -1 not in step.facts.monotonicity

    return exponent_of(program, root) == 1 / 2 and all(map(is_readable, steps))


def roots_and_square(kink: Kink, slots: Slots) -> tuple[Array, Array]:
    """z along a first axis; and the program's own ‖z‖², which has all of its derivatives."""
    spelling, program = spelling_of(kink), kink.reading.program
    if spelling.is_hypot or kink.instruction.name == "abs":
        arguments = jnp.broadcast_arrays(*(slots[slot] for slot in spelling.arguments))
        vector = jnp.concatenate(list(map(_real_parts, arguments)))
        return vector, jnp.sum(vector**2, 0)
    if not _is_of_squares(kink):
        return _roots_of_quadratic(kink, slots), slots[kink.instruction.inputs[0]]
    roots: dict[int, Array] = {}
    for step in spelling.steps[:-1]:
        roots[step.outputs[0]] = _roots_of(program, step, slots, roots)
    return roots[kink.instruction.inputs[0]], slots[kink.instruction.inputs[0]]


def _roots_of_quadratic(kink: Kink, slots: Slots) -> Array:
    """Those of any convex quadratic q(x) >= 0, such as `x @ Q @ x`.

    If its Hessian is 2 V Λ Vᵀ, then q is its minimum plus the squares of Vᵀ ∇q / (2 √Λ).
    """
    reading, square = kink.reading, kink.instruction.inputs[0]
    source = reading.program.inputs[0]
    steps = [
        each for each in reading.program.needed_for([square]) if each.outputs[0] in reading.moving
    ]

    def quadratic(x: Array) -> Array:
        known = ChainMap({source: x}, dict(slots))
        for step in steps:
            results = apply(reading, step, [known[slot] for slot in step.inputs])
            known.update(zip(step.outputs, results, strict=True))
        return known[square].ravel()

    zero = jnp.zeros_like(slots[source])
    values, vectors = jnp.linalg.eigh(lax.stop_gradient(jax.hessian(quadratic)(zero)) / 2)
    # Float32 data leave a singular matrix a little indefinite. One that is clearly so gives NaN,
    # and the guess fails.
    shares = values / (zero.size * larger(values[:, -1:], np.finfo(zero.dtype).tiny))
    is_zero = (shares <= epsilon(zero)) & (shares >= -float(np.finfo(np.float32).eps))
    scales = where(is_zero, 0, lax.rsqrt(values) / 2)

    def roots_at(x: Array) -> Array:
        return (dot(jax.jacrev(quadratic)(x)[:, None], vectors)[:, 0] * scales).T

    at_zero = quadratic(zero)
    least = at_zero - jnp.sum(roots_at(zero) ** 2, 0)
    least = where(jnp.abs(least) <= resolution.residual(zero) * at_zero, 0, least)
    roots = jnp.concatenate([roots_at(slots[source]), _root_of_data(least)[None]])
    return roots.reshape(-1, *reading.program.avals[square].shape)


def _is_square(program: Program, step: Instruction) -> bool:
    """Whether it is `z**2`, `z @ z` or `z * conj(z)`."""
    first, last = step.inputs[0], step.inputs[-1]
    if step.name == "mul":
        maker = program.maker(last)
        return maker is not None and maker.name == "conj" and maker.inputs == (first,)
    if step.name == "dot_general":
        (summed, others), (kept, other_kept) = step.params["dimension_numbers"]
        is_aligned = (summed, kept) == (others, other_kept) and list(kept) == sorted(kept)
        is_whole = len(summed) + len(kept) == program.avals[first].ndim
        return first == last and is_aligned and is_whole and program.is_real(first)
    return exponent_of(program, step) == 2 and program.is_real(first)


def _roots_of(program: Program, step: Instruction, slots: Slots, known: dict[int, Array]) -> Array:
    first, shape = step.inputs[0], program.avals[step.outputs[0]].shape
    if _is_square(program, step):
        summed = step.params["dimension_numbers"][0][0] if step.name == "dot_general" else ()
        return _summed(_real_parts(slots[first]), summed)
    if step.name == "real":
        return known[first]
    if step.name == "reduce_sum":
        return _summed(known[first], step.params["axes"])
    if step.name in RESHAPES:
        return jax.vmap(lambda root: step.bind(root, *map(slots.get, step.inputs[1:]))[0])(
            known[first]
        )

    # Any other step is affine in the sums of squares. Its coefficients are read by autodiff.
    zeros = {slot: jnp.zeros_like(known[slot][0]) for slot in step.inputs if slot in known}

    def at(given: dict[int, Array]) -> Array:
        return step.bind(*(given.get(slot, zeros.get(slot, slots[slot])) for slot in step.inputs))[
            0
        ]

    parts = []
    for slot, zero in zeros.items():
        if step.facts.is_entrywise:
            weights = jax.jvp(at, ({slot: zero},), ({slot: zero + 1},))[1]
            own = jax.vmap(lambda root: jnp.broadcast_to(root, shape))(known[slot])
            parts.append(_root_of_data(weights)[None] * own)
        else:
            weights = jax.jacrev(at)({slot: zero})[slot].reshape(-1, zero.size).T
            own = _root_of_data(weights)[None] * known[slot].reshape(-1, zero.size, 1)
            parts.append(own.reshape(-1, *shape))
    has_constant = any(program.is_real(slot) and slot not in known for slot in step.inputs)
    if has_constant and step.facts.linearity in (Linearity.COPY, Linearity.LINEAR):
        parts.append(_root_of_data(at({}))[None])
    return jnp.concatenate(parts)


def _real_parts(array: Array) -> Array:
    return jnp.stack([array.real, array.imag]) if jnp.iscomplexobj(array) else array[None]


def _summed(roots: Array, axes: Sequence[int]) -> Array:
    """The roots of a sum over these axes of the value."""
    moved = jnp.moveaxis(roots, [axis + 1 for axis in axes], range(1, len(axes) + 1))
    return moved.reshape(-1, *moved.shape[len(axes) + 1 :])


def _root_of_data(weights: Array) -> Array:
    """A square root with a finite slope at zero. A negative weight gives NaN, and no guess."""
    return where(weights == 0, 0, jnp.sqrt(where(weights == 0, 1, weights)))
