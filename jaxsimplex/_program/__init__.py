"""A user's function as a list of instructions, what can be read from that list, and how it is run.

    jaxpr ─▶ flatten ─▶ recast ─▶ hoist ─▶ Reading ─▶ evaluate(policy)

- `flatten` makes a `Program` in a normal form, with the user's numbers taken out as inputs.
  `plain_forms` keeps that form the same on every release of JAX, and `unrolling` warns if a Python
  loop has made it long.
- `recast` moves all that depends on x to the working dtype, and `hoist` splits off the rest.
- `reading` analyses a program once: what moves with x, the degree and convexity of each value (the
  rules are in `forms`), its kinks (`spellings` finds those of several instructions), and the
  `edges` of its domain.
- `evaluate` runs a program so that its gradient is a true subgradient, with the help of
  `subgradients`, `branches` and `custom_rules`. A policy may change what the kinks do: `choices`
  and `continuous_choices` record the piece that a kink is on, and follow that piece elsewhere.

A program's first input is x. A value *moves* if it depends on x. All that is known of single
primitives is in `_primitives.py`.
"""
