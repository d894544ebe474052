"""Newton's method on the pieces that are active, as a guess before the cuts and a polish after.

Both uses run the same loop, which is sequential quadratic programming:

    evaluation    the functions at x, and the value of each active piece
    model         a quadratic model there, with the active pieces as tangent planes
    pivots        its minimum, by a dual active-set method whose algebra is in `working_set`
    line_search   as much of the way there as the model holds for
    residuals     how far the new point is from optimal, on the scales in `resolution`
    iterate       the loop

`guess` starts it from x0 on a smooth objective, and `guess_bound` proves the gap of what it finds.
`polish` starts it from the answer of the cuts, with the `pieces` that made their certificate.
`optimality` decides whether either has found the exact solution, which derivatives can rest on.
"""
