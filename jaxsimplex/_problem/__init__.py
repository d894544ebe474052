"""The problem as every method sees it: its functions, its rows, and what counts as accurate.

- `problem` holds the checked problem. `variables`, `tracing` and `stacking` build its parts,
  `black_box` wraps a function that JAX cannot trace, and `precision` moves it to the working dtype.
- `functions` evaluates the user's functions of one flat vector, and `rows` numbers their results.
- `space` is where a search may go: within the bounds, on the `equalities`, and on the right side of
  any `poles`.
- `tolerances` defines the size of x, the scale of `tol`, rounding and feasibility. `data` reads
  the user's numbers for what they say of those, and `convexity` tests a doubtful function.
"""
