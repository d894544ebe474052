"""An interior-point method on the functions as they are written, for problems of many variables.

A cut sums all of a function's kinks into one plane, so the cuts need many steps to learn them
apart. But the program shows each kink. Here each one is *lifted*: its value is replaced by a new
variable, its *level*, which must lie above its pieces. For example,

    minimize Σ |zᵢ(x)|    becomes    minimize Σ tᵢ  subject to  zᵢ(x) <= tᵢ,  -zᵢ(x) <= tᵢ.

That problem is smooth, and takes 10 to 30 iterations at any size. It is never written down. Each
iteration eliminates the levels, which leaves a quadratic in the place of each kink, and autodiff
gives the n × n Hessian of the program that has those quadratics.

    sites     which kinks of a program can be lifted; `norms` finds the vector under a norm
              and `even_losses` adds those that help the path over Huber's loss
    lifted    runs the functions with something else in the place of those kinks
    cones     the algebra of slacks and multipliers
    start     the first iterate
    model     the quadratic in x alone whose minimum is a Newton step
    path      Mehrotra's method, which follows the central path to near the solution
    ties      the smooth problem that is left once the active pieces are known
    finish    Newton's method on that, which ends on the exact solution; `tie_system` solves a step,
              and `faint_kinks` deals with kinks that are too weak to resolve
    guess     all of it in turn, and the proof of a gap

Nothing before `finish` is trusted. A kink that was misread fails its checks, or those of `guess`.
"""
