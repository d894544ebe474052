"""From the arguments of `minimize` to a checked, traced, flat problem."""
