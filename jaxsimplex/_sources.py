"""The line of the user's own code that an operation came from, for messages that blame one."""

import contextlib
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from jax.extend import source_info_util

# The `source_info` of each call around an equation, the outermost first, and then its own.
Sources = Sequence[Any]

_PACKAGE = str(Path(__file__).with_name("_"))


def user_source(sources: Sources) -> Any:
    """The innermost that is in the user's code, or None. JAX's own functions show no line."""
    for source in reversed(sources):
        line = source_info_util.summarize(source)
        if line and not line.startswith(_PACKAGE):
            return source
    return None


def at_line(sources: Sources) -> str:
    """Words such as " at fit.py:7:11 (loss)", or nothing if the user did not write it."""
    source = user_source(sources)
    return f" at {source_info_util.summarize(source)}" if source else ""


def attributed_to(sources: Sources) -> contextlib.AbstractContextManager[Any]:
    """A context in which new equations count as written at the user's line."""
    source = user_source(sources)
    return source_info_util.user_context(source.traceback) if source else contextlib.nullcontext()
