"""Warn of a function that is slow to compile because a Python loop was unrolled into it."""

import collections
import warnings
from collections.abc import Iterator

from jaxsimplex._program.program import Instruction, Program
from jaxsimplex._sources import at_line, user_source

# Each instruction adds some hundredths of a second to a first call. So a shorter program than this
# is not worth a warning, and one that is much longer would wait for a minute with no word of why.
_LONG = 300
# One expression must have made the same operation this often. A single call seldom makes it more
# than a few times.
_MANY_TURNS = 20


def warn_if_unrolled(name: str, program: Program) -> None:
    instructions = list(_at_any_depth(program))
    if len(instructions) < _LONG:
        return
    # All the instructions inside one call of a JAX function have the same source, and count once.
    calls = {(id(user_source(each.sources)), each.name): each for each in instructions}
    counts = collections.Counter((at_line(each.sources), each.name) for each in calls.values())
    (line, _), turns = counts.most_common(1)[0]
    if turns >= _MANY_TURNS:
        warnings.warn(
            f"{name} will be slow to compile: it has {len(instructions):,} operations, because a "
            f"Python loop repeats the code{line} {turns:,} times. Write that loop as one array "
            "operation, such as A @ x - b, or with jax.vmap. If each turn needs the result of the "
            "last, use jax.lax.scan.",
            stacklevel=5,
        )


def _at_any_depth(program: Program) -> Iterator[Instruction]:
    for each in program.instructions:
        yield each
        # A custom rule has bodies for its derivatives too, which the user did not repeat.
        for body in () if "rule" in each.params else each.bodies:
            yield from _at_any_depth(body.program)
