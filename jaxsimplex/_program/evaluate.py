"""Run a program, with the same values as the user's function and with true subgradients.

A `Policy` says what each kink does. By default it chooses its piece, as the user's code would.
Other policies record that choice, or follow a choice that was recorded elsewhere. This module takes
what a policy needs into scans and branches, and brings what it notes back out.
"""

from collections.abc import Iterable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsimplex._backend.xla import materialized
from jaxsimplex._primitives import CUSTOM_CALLS
from jaxsimplex._program.branches import run_shielded
from jaxsimplex._program.custom_rules import apply_custom_call
from jaxsimplex._program.program import Instruction, Program, Slots
from jaxsimplex._program.reading import KinkPath, Reading, read
from jaxsimplex._program.subgradients import apply_primitive
from jaxsimplex._sources import attributed_to

ByKink = dict[KinkPath, Any]


class Policy:
    """The default policy, which takes over no kink. A subclass takes over those at its `paths`."""

    # Whether to keep the branches of `where` that are not taken out of the derivatives.
    shields_branches = True

    def __init__(self, paths: Iterable[KinkPath] = ()) -> None:
        self.paths = set(paths)
        # For the path of each scan or branch, the paths of the kinks inside it.
        self.inside: dict[KinkPath, list[KinkPath]] = {}
        for path in self.paths:
            for end in range(1, len(path), 2):
                self.inside.setdefault(path[:end], []).append(path)

    def at_kink(self, path: KinkPath, slots: Slots, given: Any) -> tuple[Sequence[Any], Any]:
        """The results of a kink that was taken over, and a pytree to note of it."""
        raise NotImplementedError

    def elsewhere(self, reading: Reading, each: Instruction, slots: Slots) -> Sequence[Any]:
        """The results of any other instruction."""
        return apply(reading, each, [slots[slot] for slot in each.inputs])


def evaluate(program: Program, inputs: Sequence[Any]) -> list[Array]:
    """The program's outputs."""
    return evaluate_with(Policy(), program, inputs, {})[0]


def evaluate_slots(program: Program, inputs: Sequence[Any]) -> Slots:
    """The value of every slot."""
    return _run(Policy(), program, inputs, {}, ())[0]


def evaluate_with(
    policy: Policy, program: Program, inputs: Sequence[Any], given: ByKink, path: KinkPath = ()
) -> tuple[list[Array], ByKink]:
    """The outputs, and the policy's notes. `given` has what the policy needs at each kink."""
    slots, notes = _run(policy, program, inputs, given, path)
    return [slots[slot] for slot in program.outputs], notes


def apply(reading: Reading, each: Instruction, inputs: Sequence[Any]) -> Sequence[Any]:
    """The results of one instruction under the default policy."""
    if not each.bodies:
        return apply_primitive(reading, each, inputs)
    if each.name in CUSTOM_CALLS:
        return apply_custom_call(each, inputs, evaluate)
    if each.name == "scan":
        return _scan(Policy(), each, inputs, {}, ())[0]
    return _while(each, inputs) if each.name == "while" else _cond(each, inputs)


def _run(
    policy: Policy, program: Program, inputs: Sequence[Any], given: ByKink, path: KinkPath
) -> tuple[Slots, ByKink]:
    reading, notes = read(program), {}

    def stable(slot: int, value: Any) -> Any:
        """A test like `a == max(a)`, as in users' own rules, needs the same bits on both sides."""
        return materialized(jnp.asarray(value)) if slot in reading.compared_with_extremes else value

    def results_of(each: Instruction, slots: Slots) -> Sequence[Any]:
        own = (*path, *each.outputs[:1])
        if own in policy.paths:
            results, notes[own] = policy.at_kink(own, slots, given.get(own))
        elif own in policy.inside:
            needed = {inner: given.get(inner) for inner in policy.inside[own]}
            run_call = _scan if each.name == "scan" else _every_branch
            results, noted = run_call(policy, each, [slots[s] for s in each.inputs], needed, own)
            notes.update(noted)
        else:
            results = policy.elsewhere(reading, each, slots)
        return list(map(stable, each.outputs, results))

    def at_its_line(each: Instruction, slots: Slots) -> Sequence[Any]:
        with attributed_to(each.sources):
            return results_of(each, slots)

    exposed = reading.exposed if policy.shields_branches else set()
    inputs = list(map(stable, program.inputs, inputs))
    return run_shielded(program, exposed, inputs, at_its_line), notes


def _scan(
    policy: Policy, call: Instruction, inputs: Sequence[Any], given: ByKink, path: KinkPath
) -> tuple[list[Array], ByKink]:
    """What is given for the kinks inside has one row for each step, and so do their notes."""
    start, stop, num_carried = call.carry.start, call.carry.stop, len(call.carry)

    def step(carry: list[Array], row: tuple[list[Array], ByKink]) -> Any:
        own = [*inputs[:start], *carry, *row[0], *call.body_data(0, inputs)]
        results, notes = evaluate_with(policy, call.bodies[0].program, own, row[1], (*path, 0))
        return results[:num_carried], (results[num_carried:], notes)

    stacks = list(inputs[stop : call.num_operands]), given
    carry, (rows, notes) = lax.scan(
        step, list(inputs[start:stop]), stacks, **call.params["options"]
    )
    return [*carry, *rows], notes


def _every_branch(
    policy: Policy, call: Instruction, inputs: Sequence[Any], given: ByKink, path: KinkPath
) -> tuple[list[Array], ByKink]:
    """A `cond` with kinks inside. All of its branches run, so that every kink has a note."""
    index, cases = inputs[0], []
    notes: ByKink = {}
    for number, (program, num_data) in enumerate(call.bodies):
        own = call.body_inputs(number, inputs)
        # A branch that is not taken must add nothing to a derivative, not even a NaN.
        for place in range(len(own) - num_data):
            own[place] = jnp.where(index == number, own[place], lax.stop_gradient(own[place]))
        results, noted = evaluate_with(policy, program, own, given, (*path, number))
        cases.append(results)
        notes |= noted
    return jax.tree.map(lambda *each: lax.select_n(index, *each), *cases), notes


def _cond(call: Instruction, inputs: Sequence[Any]) -> list[Array]:
    def branch(number: int) -> Any:
        def function(*given: Array) -> list[Array]:
            return evaluate(call.bodies[number].program, call.body_inputs(number, [None, *given]))

        return jax.make_jaxpr(function)(*inputs[1:])

    # `lax.switch` would forget that a branch may be chosen by the platform.
    return call.bind(*inputs, branches=tuple(map(branch, range(len(call.bodies)))))


def _while(call: Instruction, inputs: Sequence[Any]) -> list[Array]:
    start, stop, test = call.carry.start, call.carry.stop, call.bodies[0].program

    def run_body(number: int, carry: list[Array]) -> list[Array]:
        now = [*inputs[:start], *carry, *inputs[stop:]]
        return evaluate(call.bodies[number].program, call.body_inputs(number, now))

    def step(carry: list[Array]) -> list[Array]:
        new = run_body(1, carry)
        if not test.avals[test.outputs[0]].shape:
            return new
        # Under a user's `vmap`, the test has one entry for each member, along the leading axes.
        (goes_on,) = run_body(0, carry)
        masks = (jnp.expand_dims(goes_on, range(goes_on.ndim, np.ndim(leaf))) for leaf in new)
        return list(map(jnp.where, masks, new, carry))

    return lax.while_loop(
        lambda carry: jnp.any(run_body(0, carry)[0]), step, list(inputs[start:stop])
    )
