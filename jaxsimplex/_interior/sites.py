"""Decide which kinks of a program to lift. A kink that is lifted is called a *site*.

A level may stand for `max(a, b)` only if the function rises with that maximum, so that minimizing
presses the level down onto it. Likewise the function must fall with a `min`. The sign of a weight
is seldom known before the solve, so this is assumed unless the program shows the opposite.

A kink that feeds a comparison, a `where` or a kink that bends the other way is left as *plain*
code. That is right if the function is smooth there after all, as Huber's loss is. A plain kink can
be smoothed only by something that curves. If nothing does, it is an *obstacle* to the whole method.
"""

import collections
import dataclasses
import functools
import operator
from collections.abc import Hashable, Iterable
from typing import NamedTuple

from jaxsimplex._interior.norms import is_euclidean, spelling_of
from jaxsimplex._primitives import Bend, KinkKind, Linearity
from jaxsimplex._program.flatten import hashable
from jaxsimplex._program.forms import AFFINE, UNKNOWN, is_piecewise_linear, monotonicities
from jaxsimplex._program.program import Instruction, Program
from jaxsimplex._program.reading import Kink, KinkPath, Reading, read
from jaxsimplex._program.spellings import exponent_of
from jaxsimplex._sources import at_line

# A function of any of these may be smooth. Other kinds of kink are always an obstacle.
_MAY_BE_SMOOTHED = (KinkKind.SIDE, KinkKind.CLAMP, KinkKind.STEP, KinkKind.NORM)


class Sites(NamedTuple):
    """A program's kinks, by the path of the instruction that gives each one's value."""

    lifted: dict[KinkPath, Kink]
    plain: dict[KinkPath, Kink]
    # Whether one site is inside the pieces of another.
    are_nested: bool
    # An operation that the method cannot read, if there is one.
    obstacle: Instruction | None
    # The sites that only the path has, by the paths of their residuals. See `even_losses.py`.
    even_losses: frozenset[KinkPath] = frozenset()

    @property
    def blame(self) -> str:
        """The obstacle, in words for the user."""
        assert self.obstacle
        return f"the `{self.obstacle.name}`{at_line(self.obstacle.sources)}"

    @property
    def has_plain_norms(self) -> bool:
        """The path fails if it leads to the kink of such a norm, as it does in a ball of one."""
        return any(kink.kind == KinkKind.NORM for kink in self.plain.values())


class _Upstream(NamedTuple):
    """The kinks that a value depends on, as the bits of an integer."""

    kinks: int = 0
    # Those that are known to make the value bend up, and down.
    up: int = 0
    down: int = 0

    def joined(self, other: "_Upstream") -> "_Upstream":
        return _Upstream(*map(operator.or_, self, other))

    def times(self, monotonicity: int) -> "_Upstream":
        bends = {1: (self.up, self.down), -1: (self.down, self.up), 0: (0, 0)}
        return _Upstream(self.kinks, *bends[monotonicity])


@functools.lru_cache(maxsize=256)
def sites_of(program: Program) -> Sites:
    walk = _Walk(read(program))
    lifted, plain = {}, {}
    for path, kink in walk.kinks.items():
        bit = walk.bits[path]
        if not bit & walk.plain:
            lifted[path] = kink
        elif not (bit & walk.smoothed and kink.kind in _MAY_BE_SMOOTHED):
            walk.obstacles.append(kink.instruction)
        elif not _is_under_power(kink):
            plain[path] = kink
    are_nested = any(walk.inner[path] & ~walk.plain for path in lifted)
    return Sites(lifted, plain, are_nested, next(iter(walk.obstacles), None))


@functools.lru_cache(maxsize=256)
def with_concave_kinks(program: Program, signs: tuple[int, ...]) -> Program:
    """The program, with a note of the kinks that bend down if its last inputs have these signs.

    The signs are not kept, so that a change of one which affects no kink compiles nothing new.
    """
    walk = _Walk(read(program, signs))
    paths = frozenset(path for path, bit in walk.bits.items() if bit & walk.concave)
    return dataclasses.replace(program, concave_kinks=paths) if paths else program


class _Walk:
    """One pass forward through a program, which marks kinks as plain, smoothed or concave."""

    def __init__(self, reading: Reading) -> None:
        kinks = _with_hypots_whole(reading.kinks).items()
        self.kinks = {path: kink for path, kink in kinks if not _is_empty(reading, path)}
        self.bits = {path: 1 << number for number, path in enumerate(self.kinks)}
        self.plain = self.smoothed = 0
        self.concave = sum(self.bits.get(path, 0) for path in reading.program.concave_kinks)
        # For each kink, those in its operands.
        self.inner = dict.fromkeys(self.kinks, 0)
        self.obstacles: list[Instruction] = []
        for output in self._run(reading, (), [_Upstream()] * len(reading.program.inputs)):
            self.concave |= output.down
        self.plain |= self.concave
        # In a convex function, a kink that bends down is cancelled by one in the same place.
        concave = [kink for path, kink in self.kinks.items() if self.bits[path] & self.concave]
        places = set().union(*map(_places_of, concave))
        for path, kink in self.kinks.items():
            if places and not places.isdisjoint(_places_of(kink)):
                self.plain |= self.bits[path]
                self.smoothed |= self.bits[path] if self.concave & self.smoothed else 0

    def _run(self, reading: Reading, path: KinkPath, inputs: list[_Upstream]) -> list[_Upstream]:
        known = collections.defaultdict(_Upstream, zip(reading.program.inputs, inputs, strict=True))
        for each in reading.sloped_instructions:
            own, operands = (*path, each.outputs[0]), [known[slot] for slot in each.inputs]
            if reading.open_bodies(each):
                results = self._of_call(reading, own, each, operands)
            elif own in self.kinks:
                results = [self._of_kink(own, operands)] * len(each.outputs)
            else:
                results = [self._of_other(reading, each, operands)] * len(each.outputs)
            known.update(zip(each.outputs, results, strict=True))
            # XLA can pass the column order of a factored matrix on to an FFT, which then crashes.
            if each.name == "fft" or any(reading.forms[s].degree == UNKNOWN for s in each.outputs):
                self.obstacles.append(each)
        return [known[slot] for slot in reading.program.outputs]

    def _of_call(
        self, reading: Reading, path: KinkPath, call: Instruction, operands: list[_Upstream]
    ) -> list[_Upstream]:
        def run(number: int, inputs: list[_Upstream]) -> list[_Upstream]:
            return self._run(reading.open_bodies(call)[number], (*path, number), inputs)

        if call.name == "scan":
            settled = call.settled(operands, functools.partial(run, 0), _Upstream.joined)
            return [settled[place] for place in call.carry] + run(0, settled)[len(call.carry) :]
        branches = [run(k, call.body_inputs(k, operands)) for k in range(len(call.bodies))]
        results = [_together([operands[0], *cases]) for cases in zip(*branches, strict=True)]
        if call.inputs[0] in reading.moving:
            self._switch(reading, call, _together(results))
        return results

    def _of_other(
        self, reading: Reading, each: Instruction, operands: list[_Upstream]
    ) -> _Upstream:
        program, forms = reading.program, [reading.forms[slot] for slot in each.inputs]
        trends = monotonicities(program, each, forms)
        result = _together(map(_Upstream.times, operands, trends))
        is_switched = any(s in reading.moving and not program.is_inexact(s) for s in each.inputs)
        curves = not is_piecewise_linear(each, forms)
        # In a product of two moving values, the weight of either one may change its sign. But
        # one such as t * (1 + t) has the same kinks on both sides, and is taken as a power is.
        is_product = curves and each.facts.linearity == Linearity.PRODUCT
        if is_switched or (is_product and operands[0].kinks != operands[-1].kinks):
            self._switch(reading, each, result)
            return _Upstream(result.kinks)
        if curves and reading.forms[each.outputs[0]].degree > AFFINE:
            self.smoothed |= result.kinks
        return result

    def _switch(self, reading: Reading, each: Instruction, upstream: _Upstream) -> None:
        """Note an instruction whose operands have weights that depend on where x is."""
        self.plain |= upstream.kinks
        if any(reading.forms[slot].degree > AFFINE for slot in each.outputs):
            self.smoothed |= upstream.kinks

    def _of_kink(self, path: KinkPath, operands: list[_Upstream]) -> _Upstream:
        kink, bit, inside = self.kinks[path], self.bits[path], _together(operands)
        bend, everything = kink.instruction.facts.kink_bend, inside.kinks | bit
        self.inner[path] |= inside.kinks
        if kink.kind == KinkKind.NORM:
            # A norm squares its entries, which smooths most of the kinks in them.
            self.plain, self.smoothed = self.plain | inside.kinks, self.smoothed | inside.kinks
            if not is_euclidean(kink, path) or _is_under_power(kink):
                self.plain, self.smoothed = self.plain | bit, self.smoothed | bit
            return _Upstream(everything, up=bit)
        is_extreme = kink.kind in (KinkKind.SIDE, KinkKind.EXTREME_ENTRY) and bend != Bend.BOTH
        opposed = inside.down if bend == Bend.UP else inside.up
        # `abs` falls and then rises, so it opposes every kink inside it.
        if not is_extreme or opposed or (kink.instruction.name == "abs" and inside.kinks):
            self.plain, self.concave = self.plain | everything, self.concave | inside.down
            return _Upstream(everything)
        if _is_under_power(kink):
            self.plain |= bit
        return inside.joined(_Upstream(bit, *((bit, 0) if bend == Bend.UP else (0, bit))))


def _together(values: Iterable[_Upstream]) -> _Upstream:
    return functools.reduce(_Upstream.joined, values, _Upstream())


def _places_of(kink: Kink) -> set[Hashable]:
    """A name for each moving operand, which is the same for two that are computed alike."""
    program, operands = (
        kink.reading.program,
        kink.reading.moving.intersection(kink.instruction.inputs),
    )
    names: dict[int, int] = {}
    for each in program.needed_for(operands):
        own = each.name, hashable(each.params), *(names.get(slot, slot) for slot in each.inputs)
        names.update({slot: hash((own, k)) for k, slot in enumerate(each.outputs)})
    return {(id(kink.reading), names.get(slot, slot)) for slot in operands}


def _is_empty(reading: Reading, path: KinkPath) -> bool:
    """Whether the kink is the norm of no entries, or is inside a scan of no steps."""
    each = reading.program.maker(path[0])
    assert each is not None
    if len(path) > 1:
        has_no_steps = each.name == "scan" and not each.params["options"]["length"]
        return has_no_steps or _is_empty(reading.open_bodies(each)[path[1]], path[2:])
    norm = reading.norms.get(path[0])
    return bool(norm and not all(reading.program.avals[slot].size for slot in norm.arguments))


def _is_under_power(kink: Kink) -> bool:
    """Whether it is an `abs` or a norm that is only raised to a power, and so is no kink at all."""
    program, slot = kink.reading.program, kink.instruction.outputs[0]
    if kink.kind != KinkKind.NORM and kink.instruction.name != "abs":
        return False
    are_powers = (exponent_of(program, each) > 1 for each in program.readers(slot))
    return slot not in program.outputs and all(are_powers)


def _with_hypots_whole(kinks: dict[KinkPath, Kink]) -> dict[KinkPath, Kink]:
    """The kinks, with each `hypot` as one. JAX's formula has several, and ends in two selects."""
    found = dict(kinks)
    for path, kink in kinks.items():
        if kink.kind == KinkKind.NORM and spelling_of(kink).is_hypot:
            program, slot = kink.reading.program, path[-1]
            for _ in range(2):
                slot = program.readers(slot)[0].outputs[0]
            for each in program.needed_for([slot], known=spelling_of(kink).arguments):
                found.pop((*path[:-1], each.outputs[0]), None)
            found[(*path[:-1], slot)] = kink
    return found
