"""Let the path treat Huber's loss as the function of |z| that it is.

Such a loss is smooth, so its kinks are plain. But where the residuals are far beyond its bend, it
is all but `abs`, and Newton's method crawls. An even function has h(z) = h(|z|), so the path can
give the user's own code a level t >= |z| in the place of z, and is then as quick as on `abs`.

The finish must not do so. It would tie a residual that is zero, though no kink holds it there.
"""

import functools
from typing import NamedTuple

from jaxsimplex._interior.sites import Sites, sites_of
from jaxsimplex._program.program import Instruction, Program
from jaxsimplex._program.reading import Reading, read
from jaxsimplex._program.spellings import exponent_of


class _Loss(NamedTuple):
    """All that is computed entry by entry from one array of residuals, and from nothing else."""

    residuals: int
    slots: set[int]


@functools.lru_cache(maxsize=256)
def sites_on_path(program: Program) -> Sites:
    """The sites, with one more for each even loss. There is none if any other plain kink is left.

    A loss that computes its residuals twice would otherwise get a level in only some of its terms.
    """
    sites, reading = sites_of(program), read(program)
    if not sites.plain:
        return sites
    # Under another site, as in the largest of several losses, the path does better without a level.
    before_sites = program.needed_for(path[0] for path in sites.lifted)
    under_sites = {slot for each in before_sites for slot in each.outputs}
    losses, covered = {}, set()
    for path, kink in sites.plain.items():
        if len(path) == 1 and kink.instruction.name == "abs":
            loss = _loss_of(reading, kink.instruction.inputs[0])
            inside = {each for each in sites.plain if each[0] in loss.slots}
            has_bend = any(sites.plain[each].instruction.name != "abs" for each in inside)
            is_alone = loss.residuals not in under_sites
            if has_bend and is_alone and _is_whole(reading, loss) and _is_even(reading, loss):
                losses[loss.residuals,] = kink._replace(is_under_curve=True)
                covered |= inside
    if covered != sites.plain.keys():
        return sites
    return sites._replace(lifted=sites.lifted | losses, plain={}, even_losses=frozenset(losses))


def _loss_of(reading: Reading, residuals: int) -> _Loss:
    slots = {residuals}
    for each in reading.program.instructions:
        moving = reading.moving.intersection(each.inputs)
        if moving and moving <= slots and each.facts.is_entrywise:
            slots.update(each.outputs)
    return _Loss(residuals, slots)


def _is_whole(reading: Reading, loss: _Loss) -> bool:
    """Whether its residuals are affine, and the rest of the program reads only its last value."""
    program, maker = reading.program, reading.program.maker(loss.residuals)

    def is_read_outside(slot: int) -> bool:
        readers = program.readers(slot)
        return slot in program.outputs or any(loss.slots.isdisjoint(e.outputs) for e in readers)

    results = list(filter(is_read_outside, loss.slots))
    is_simple = maker is not None and len(maker.outputs) == 1 and not maker.bodies
    is_affine = is_simple and reading.forms[loss.residuals].is_affine
    return is_affine and len(results) == 1 and program.is_real(results[0])


def _is_even(reading: Reading, loss: _Loss) -> bool:
    """Whether every multiple of the residuals loses its sign before anything else is done to it."""
    odd = {loss.residuals}
    for each in reading.program.instructions:
        if odd.isdisjoint(each.inputs) or _drops_sign(reading, each, odd):
            continue
        is_scaling = each.name in ("mul", "neg") or (each.name == "div" and each.inputs[0] in odd)
        if not (is_scaling and sum(slot in reading.moving for slot in each.inputs) == 1):
            return False
        odd.update(each.outputs)
    return odd.isdisjoint(reading.program.outputs)


def _drops_sign(reading: Reading, each: Instruction, odd: set[int]) -> bool:
    is_product = each.name == "mul" and odd.issuperset(each.inputs)
    return each.name == "abs" or is_product or exponent_of(reading.program, each) % 2 == 0
