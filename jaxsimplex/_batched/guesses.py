"""Trace a function with guesses in place of its solves, and learn whether they sufficed.

Cuts are most of the time to compile, and a batch of smooth problems seldom needs one.
"""

import contextvars
import logging
from collections.abc import Callable
from typing import Any

import jax
from jax import Array
from jax.extend import core

from jaxsimplex._primitives import NEEDS_VALID_INPUT, nested_jaxprs

_watch: contextvars.ContextVar[tuple[Any, list[Array]] | None] = contextvars.ContextVar(
    "watch", default=None
)


def with_guesses_alone(function: Callable[[], Any]) -> tuple[Any, list[Array]]:
    """Its results, and the success of each solve that it left without cuts."""
    successes: list[Array] = []
    token = _watch.set((_trace_state(), successes))
    try:
        return function(), successes
    finally:
        _watch.reset(token)


def watched_successes() -> list[Array] | None:
    """Where a solve that leaves out its cuts must put its success; None if it may not.

    Inside a further transformation it may not, since no value can be handed out of one.
    """
    watch = _watch.get()
    return watch[1] if watch and watch[0] == _trace_state() else None


def can_run_on_failures(jaxpr: Any) -> bool:
    """Whether the caller's code can run unnoticed on a failed guess, and then run again.

    An effect would be repeated, a callback could raise, and a loop might never end.
    """
    if jaxpr.effects:
        return False
    return all(
        equation.primitive.name not in NEEDS_VALID_INPUT
        and all(map(can_run_on_failures, nested_jaxprs(equation.params)))
        for equation in getattr(jaxpr, "jaxpr", jaxpr).eqns
        if equation.params.get("name") != "_guess_alone"
    )


def log_failure() -> None:
    logging.getLogger("jaxsimplex").info("A guess failed, so cuts are needed. They compile once.")


def _trace_state() -> Any:
    home: Any = core if hasattr(core, "get_opaque_trace_state") else jax.core
    return home.get_opaque_trace_state()
