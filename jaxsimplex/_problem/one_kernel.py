"""Whether to use the one-kernel path, which rests on an attribute that XLA does not document."""

import functools
import os
import warnings

import jaxlib.version

_SWITCH = "JAXSIMPLEX_ONE_KERNEL"
_NEWEST_TRIED = (0, 12)


def is_one_kernel_on() -> bool:
    """What the environment says; by default, on for the releases of jaxlib that were tried."""
    setting = os.environ.get(_SWITCH, "")
    if setting not in ("", "0", "1"):
        raise ValueError(f"{_SWITCH} must be 0 (off), 1 (on) or unset, not {setting!r}.")
    return setting == "1" if setting else _was_tried(jaxlib.version.__version__)


@functools.cache  # so that it warns once
def _was_tried(version: str) -> bool:
    tried = tuple(map(int, version.split(".")[:2])) <= _NEWEST_TRIED
    if not tried:
        warnings.warn(
            f"jaxsimplex has not been tried with jaxlib {version}, so its one-kernel path is off "
            f"and small problems run many times slower on a CPU. Set {_SWITCH}=1 to turn it on "
            f"anyway, or {_SWITCH}=0 to silence this warning.",
            stacklevel=5,
        )
    return tried
