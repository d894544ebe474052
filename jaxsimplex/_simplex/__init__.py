"""Simplex embedding, the cutting-plane method of Bulatov and Fedurin. See also docs/method.md.

Keep a simplex that holds a solution. Evaluate the functions at a point, cut away the side that
cannot hold one, and enclose the rest in a smaller simplex. Read the files in this order:

- `embedding` is the paper's step, and `cone` stores the simplex so that its facets prove a bound.
- `simplex` says where to evaluate and how to cut. It implements `method`, as `ellipsoid` does.
- `oracle` turns a point into a cut, and `step` is one evaluation and one cut.
- `loop` repeats steps in *rounds*, each of which cuts down one box. `state` is what it carries.
- After each round, `bound` says what its cuts prove and `verdicts` makes a status of that. Then
  `policy` chooses the next box, by heuristics on which no status rests.
- `second_search` solves float32 data again if their rounding may be why a search failed.
- `records` keeps what is optional: the certificate, remembered cuts and the history.
"""
