"""Formulas (9) to (14) of Bulatov and Fedurin, transcribed, with (10)'s misprint corrected.

The simplex is x >= 0, sum(x) <= n + 1, and the cut a @ (x - 1) <= 0 has a <= 0.
"""

import math

import numpy as np


def vertices(a, b):
    """The vertex b, then the other n: (9) to (11)."""
    n, p = len(a), a.sum()
    found = [b]
    for i in range(n):
        if a[i] < 0:
            g = np.eye(n)[i] * p / a[i]
            found.append(b + (n + 1 - b.sum()) / (p / a[i] - b.sum()) * (g - b))
        else:
            found.append(b + np.eye(n)[i] * (n + 1 - b.sum()))
    return np.array(found)


def volume(a, b):
    """(12)."""
    n, p = len(a), a.sum()
    a, b = a[a < 0], b[a < 0]
    top = (n + 1 - b.sum()) ** n * (1 - (b * a / p).sum()) * p ** len(a)
    return top / (math.factorial(n) * np.prod(p / a - b.sum()) * np.prod(a))


def best_axis(a):
    """(13)."""
    return np.argmin(np.where(a < 0, a.sum() / np.where(a < 0, a, 1), np.inf))


def volume_on_best_axis(a, length):
    """(14)."""
    n, p = len(a), a.sum()
    others = np.delete(a, best_axis(a))
    others = others[others < 0]
    return (n + 1 - length) ** n / math.factorial(n) * np.prod(p / ((p / others - length) * others))
