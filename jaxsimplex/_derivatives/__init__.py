"""The derivatives of a solution by the problem's parameters θ, by the implicit function theorem.

At the solution, the Lagrangian L of the active pieces is stationary in all of the unknowns u, which
are x and the multipliers. It must stay so as θ changes. Therefore

    d value = ∂L/∂θ · dθ,        (∂²L/∂u²) du = -(∂²L/∂u ∂θ) dθ.

`pieces` has L for a solution from the polish or the active-set guess, and `ties` for one from the
interior-point method. Each solves that linear system with the factor that its method left. `rule`
gives all of it to JAX as a `custom_jvp`, and makes a derivative NaN where the conditions were not
verified.
"""
