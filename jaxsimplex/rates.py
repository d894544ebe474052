"""The factor by which one central cut shrinks the volume, in `n` dimensions.

These are the four columns of Bulatov and Fedurin's table, with its misprints corrected, and the
bound of their Theorem 1. docs/method.md has the formulas.

>>> from jaxsimplex import rates
>>> round(rates.ellipsoid(10), 4), round(rates.simplex_mean(10), 4)
(0.9511, 0.9249)
"""

import numbers

__all__ = ["combined_mean", "ellipsoid", "simplex_mean", "simplex_worst", "theorem_bound"]


def ellipsoid(n: int) -> float:
    """The ellipsoid method's ratio, which is the same at every step."""
    _check(n, "n")
    return (_shrink(n) * n / (n + 1) * _growth(n)) ** 0.5


def simplex_worst(n: int) -> float:
    """The simplex's worst ratio, met when one vertex is cut off parallel to the opposite facet."""
    return theorem_bound(n, n)


def simplex_mean(n: int) -> float:
    """The paper's q̄: the mean bound, if cutting off 1 to `n` vertices is equally likely."""
    _check(n, "n")
    return (0.5 + sum(simplex_worst(k) for k in range(2, n + 1))) / n


def combined_mean(n: int) -> float:
    """The paper's q̃: the mean of Theorem 1's bound, if a normal has 1 to `n` nonzero components."""
    _check(n, "n")
    return (0.5 + sum(theorem_bound(n, k) for k in range(2, n + 1))) / n


def theorem_bound(n: int, nonzero: int) -> float:
    """Theorem 1's bound, for a normal with `nonzero` nonzero components in the simplex's frame."""
    _check(n, "n")
    _check(nonzero, "nonzero")
    if nonzero > n:
        raise ValueError(f"nonzero must be at most n = {n}, not {nonzero}.")
    return _shrink(n) * _growth(nonzero)


def _shrink(n: int) -> float:
    return (n / (n + 1)) ** n


def _growth(k: int) -> float:
    return (k / (k - 1)) ** (k - 1) if k > 1 else 1.0


def _check(value: int, name: str) -> None:
    if not isinstance(value, numbers.Integral) or value < 1:
        raise ValueError(f"{name} must be a positive integer, not {value!r}.")
