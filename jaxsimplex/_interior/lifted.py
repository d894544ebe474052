"""Run the problem's functions with something else in the place of each site.

Sites that are alike are gathered in a `Block`, so that their algebra is traced only once. An array
of a block has a column for each kink in it, and a row for each piece. The constraints, the bounds
and the equalities are blocks too, whose pieces must lie below zero in place of a level.
"""

import functools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxsimplex._arrays import epsilon, larger, where
from jaxsimplex._interior.even_losses import sites_on_path
from jaxsimplex._interior.norms import roots_and_square
from jaxsimplex._interior.sites import Sites, sites_of
from jaxsimplex._primitives import Bend, KinkKind
from jaxsimplex._problem import functions
from jaxsimplex._problem.problem import Problem
from jaxsimplex._program.continuous_choices import smooth_power
from jaxsimplex._program.evaluate import Policy, apply, evaluate_with
from jaxsimplex._program.program import Instruction, Program, Slots
from jaxsimplex._program.reading import Kink, KinkPath, Reading
from jaxsimplex._program.spellings import exponent_of
from jaxsimplex._pytrees import shapes_of

# A piece below this is taken to be masked out, as by `where(mask, z, -inf)`, or to be a bound that
# means "none". With a much smaller magnitude, true pieces would be ignored and the guess would
# fail.
_ABSENT = -1e19

MAXIMUM, NORM, CONSTRAINTS, BOUNDS, EQUALITIES = (
    "maximum",
    "norm",
    "constraints",
    "bounds",
    "equalities",
)


class Pieces(NamedTuple):
    """The pieces of one site, negated if it is a minimum; or the entries under a norm."""

    # Their rows, in one array or in one for each. Two rows are kept apart, since XLA is several
    # times slower on the Hessian of a stack.
    parts: tuple[Array, ...]
    # For a norm, its square.
    square: Array | None = None

    @property
    def stacked(self) -> Array:
        return jnp.concatenate(self.parts)

    @property
    def value(self) -> Array:
        """That of the kink itself."""
        return self.stacked.max(0, keepdims=True) if self.square is None else jnp.sqrt(self.square)

    def total(self, function: Callable[..., Array], *stacks: Array) -> Array:
        """The sum over the rows of `function(piece, *its rows of the stacks)`."""
        if len(self.parts) == 1:
            return function(self.parts[0], *stacks).sum(0, keepdims=True)
        first, second = (
            function(part, *(stack[k : k + 1] for stack in stacks))
            for k, part in enumerate(self.parts)
        )
        return first + second

    def finite(self) -> "Pieces":
        return self._replace(parts=tuple(map(if_present, self.parts)))

    def changes(self) -> "Pieces":
        """Zeros that have the derivatives of the pieces."""
        return Pieces(tuple(part - lax.stop_gradient(part) for part in self.finite().parts))


def is_present(pieces: Array) -> Array:
    return ~(pieces < _ABSENT)


def if_present(pieces: Array) -> Array:
    return where(is_present(pieces), pieces, 0)


class Block(NamedTuple):
    kind: str
    num_pieces: int
    num_columns: int = 0
    # For each of its sites: the function, the path, and its shape as (*scan lengths, columns).
    members: tuple[tuple[str, KinkPath, tuple[int, ...]], ...] = ()
    is_of_even_losses: bool = False

    @property
    def has_level(self) -> bool:
        return self.kind in (MAXIMUM, NORM)

    def zeros(self, dtype: Any) -> Array:
        """One for each piece."""
        return jnp.zeros((self.num_pieces, self.num_columns), dtype)

    def zero_levels(self, dtype: Any) -> Array | None:
        return jnp.zeros((1, self.num_columns), dtype) if self.has_level else None


# From a site's block, its pieces and its columns of what was given, to its value and a note.
AtSite = Callable[[Block, Pieces, Any], tuple[Array | None, Any]]


def sites_by_function(problem: Problem) -> dict[str, Sites]:
    programs = functions.convex_programs(problem)
    names = ["objective"] + ["constraints"] * bool(problem.num_constraints)
    return {name: _sites_of(programs[name], problem.structure.is_on_path) for name in names}


def _sites_of(program: Program, is_on_path: bool) -> Sites:
    return sites_on_path(program) if is_on_path else sites_of(program)


def has_limits(blocks: list[Block]) -> bool:
    """Whether there are constraints or bounds, whose multipliers no weight keeps small."""
    return any(block.kind in (CONSTRAINTS, BOUNDS) for block in blocks)


def has_plain_kinks(problem: Problem) -> bool:
    return any(sites.plain for sites in sites_by_function(problem).values())


def blocks_of(problem: Problem, with_equalities: bool = False) -> list[Block]:
    members: dict[Block, list[Any]] = {}
    for name, sites in sites_by_function(problem).items():
        program, is_on_path = getattr(problem.structure, name).program, problem.structure.is_on_path
        shapes = _shapes_of_pieces(program, is_on_path) if sites.lifted else {}
        for path, kink in sites.lifted.items():
            *scans, num_pieces, columns = shapes[path]
            kind = NORM if kink.kind == KinkKind.NORM else MAXIMUM
            alike = Block(kind, num_pieces, is_of_even_losses=path in sites.even_losses)
            members.setdefault(alike, []).append((name, path, (*scans, columns)))
    blocks = [
        alike._replace(num_columns=sum(math.prod(each[2]) for each in own), members=tuple(own))
        for alike, own in members.items()
    ]
    size = problem.start.size
    limits = (
        Block(CONSTRAINTS, 1, problem.num_constraints),
        Block(BOUNDS, 2, size * problem.structure.has_bounds),
        Block(EQUALITIES, 1, min(problem.num_equalities, size) * with_equalities),
    )
    return blocks + [block for block in limits if block.num_columns]


def run_lifted(
    problem: Problem,
    blocks: Sequence[Block],
    x: Array,
    at_site: AtSite,
    given: Sequence[Any] | None = None,
    at_plain: Callable[[Array], Array] | None = None,
    equalities: Callable[[Array], Array] | None = None,
) -> tuple[Array, list[Any], Array | int]:
    """The objective, each block's notes, and the sum of `at_plain(switch)` over the plain kinks.

    What is `given` for a block, and what is noted of it, are pytrees of its arrays.
    """
    given = [None] * len(blocks) if given is None else given
    outputs, notes, of_plain = {}, {}, 0
    for name, sites in sites_by_function(problem).items():
        own_blocks, own_given = {}, {}
        for block, arrays in zip(blocks, given, strict=True):
            for (owner, path, _), part in zip(block.members, _split(block, arrays), strict=True):
                if owner == name:
                    own_blocks[path], own_given[path] = block, part

        def at_path(path: KinkPath, pieces: Pieces, part: Any, own: Any = own_blocks) -> Any:
            return at_site(own[path], pieces, part)

        policy = _Lift(sites, at_path, at_plain)
        program, inputs = (
            getattr(problem.structure, name).program,
            functions.inputs_of(problem, name, x),
        )
        (outputs[name],), notes[name] = evaluate_with(policy, program, inputs, own_given)
        of_plain += sum(notes[name][path].sum() for path in policy.paths - sites.lifted.keys())

    def note_of(block: Block, arrays: Any) -> Any:
        if block.has_level:
            return jax.tree.map(_joined, *(notes[name][path] for name, path, _ in block.members))
        parts: tuple[Array, ...]
        if block.kind == BOUNDS:
            parts = problem.parameters.lower - x, x - problem.parameters.upper
        elif block.kind == EQUALITIES:
            assert equalities is not None
            parts = (equalities(x),)
        else:
            parts = (outputs[CONSTRAINTS],)
        return at_site(block, Pieces(tuple(part[None] for part in parts)), arrays)[1]

    return outputs["objective"][0], list(map(note_of, blocks, given)), of_plain


def _split(block: Block, arrays: Any) -> Iterator[Any]:
    """Each site's columns of a block's arrays, with a leading axis for each scan around it."""
    start = 0
    for _, _, shape in block.members:

        def own(array: Array, start: int = start, shape: tuple[int, ...] = shape) -> Array:
            columns = array[:, start : start + math.prod(shape)]
            return jnp.moveaxis(columns.reshape(len(array), *shape), 0, -2)

        yield jax.tree.map(own, arrays)
        start += math.prod(shape)


def _joined(*notes: Array) -> Array:
    return jnp.concatenate([jnp.moveaxis(n, -2, 0).reshape(n.shape[-2], -1) for n in notes], 1)


@functools.lru_cache(maxsize=256)
def _shapes_of_pieces(program: Program, is_on_path: bool) -> dict[KinkPath, tuple[int, ...]]:
    sites = _sites_of(program, is_on_path)
    policy = _Lift(sites, lambda _, pieces, __: (pieces.value, pieces.stacked), None)
    inputs = shapes_of(program.avals[slot] for slot in program.inputs)
    notes = jax.eval_shape(lambda *inputs: evaluate_with(policy, program, inputs, {})[1], *inputs)
    return {path: note.shape for path, note in notes.items()}


class _Lift(Policy):
    def __init__(self, sites: Sites, at_path: Callable[..., Any], at_plain: Any) -> None:
        # A plain norm has no one switch, and is smooth almost everywhere.
        plain = (path for path, kink in sites.plain.items() if kink.kind != KinkKind.NORM)
        super().__init__([*sites.lifted, *(plain if at_plain else ())])
        self.sites, self.at_path, self.at_plain = sites, at_path, at_plain

    def at_kink(self, path: KinkPath, slots: Slots, given: Any) -> tuple[Sequence[Any], Any]:
        if path in self.sites.plain:
            _, reading, each, *_ = self.sites.plain[path]
            first, *others = operands = [jnp.asarray(slots[slot]) for slot in each.inputs]
            switch = first - others[0] if others else first
            return apply(reading, each, operands), self.at_plain(switch)
        kink = self.sites.lifted[path]
        if path in self.sites.even_losses:
            # The site takes the place of the residuals, so those must be computed first.
            maker = kink.reading.program.maker(path[0])
            assert maker is not None
            slots = {path[0]: self.elsewhere(kink.reading, maker, slots)[0]}
        sign = -1 if kink.instruction.facts.kink_bend == Bend.DOWN else 1
        result = kink.reading.program.avals[path[-1]]
        value, note = self.at_path(path, _pieces_of(kink, slots, sign), given)
        return [(value if sign > 0 else -value).reshape(result.shape).astype(result.dtype)], note

    def elsewhere(self, reading: Reading, each: Instruction, slots: Slots) -> Sequence[Any]:
        maker = reading.program.maker(each.inputs[0]) if each.inputs else None
        # A power of a site must read the level, and not what is under it.
        is_of_site = any(kink.instruction is maker for kink in self.sites.lifted.values())
        is_of_kink = is_of_site or (maker is not None and maker.name == "abs")
        if is_of_kink and 1 < exponent_of(reading.program, each) < 2:
            return each.bind(_at_least_eps(slots[each.inputs[0]]), slots[each.inputs[1]])
        smoothed = None if is_of_site else smooth_power(reading.program, each, slots)
        return smoothed or super().elsewhere(reading, each, slots)


def _at_least_eps(base: Array) -> Array:
    """A base for a power such as 1.5, whose curvature is infinite where a tie holds it at zero.

    At eps that curvature is large enough to hold x, and too small to drown the other curvatures.
    """
    size = jnp.abs(base)
    return size + lax.stop_gradient(larger(epsilon(size) - size, 0))


def _pieces_of(kink: Kink, slots: Slots, sign: int) -> Pieces:
    each = kink.instruction
    if kink.kind == KinkKind.NORM:
        roots, square = roots_and_square(kink, slots)
        return Pieces((roots.reshape(len(roots), -1),), square.reshape(1, -1))
    operands = [jnp.asarray(slots[slot]) for slot in each.inputs]
    operands = operands if sign > 0 else [-operand for operand in operands]
    if kink.kind == KinkKind.EXTREME_ENTRY:
        axes = each.params["axes"]
        moved = jnp.moveaxis(operands[0], axes, range(len(axes)))
        return Pieces((moved.reshape(math.prod(moved.shape[: len(axes)]), -1),))
    sides = (operands[0], -operands[0]) if each.name == "abs" else jnp.broadcast_arrays(*operands)
    return Pieces(tuple(side.reshape(1, -1) for side in sides))
