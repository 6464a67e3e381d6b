"""An upper bound on the value of every policy, from a Hamilton–Jacobi inequality.

Let W be any continuously differentiable function, and let r = π + ∇W·f − δW. Along a feasible path that stays
in a bounded region, integrating d(e^(−δt) W)/dt gives

    ∫ e^(−δt) π dt = W(x₀) + ∫ e^(−δt) r dt ≤ W(x₀) + max r / δ,

with the maximum over the region and the efforts. A constraint g ≥ 0 adds μ(x)·g to r, for any μ ≥ 0. The
least such bound is dual to a linear programme over occupation measures (Vinter, SIAM J. Control Optim. 1993).

    statement    π, f and g with the case's numbers, and the reasons why there may be no bound
    region       a polytope that is proved to hold every feasible path
    forms        π, f and g on each cell, as polynomials with a bounded remainder
    fractions    the common denominator of a rational model
    cells        the cells of a grid over the states, divided along the efforts
    residual     W and μ as splines, the Bernstein coefficients of r, and the bound that they prove
    programme    the linear programme that chooses W and μ; nothing rests on its accuracy
    knots        rounds of that on finer grids
    rule         the feedback rule that W implies, followed from the start
    maps         the region and the bound in discrete time, from Bellman's inequality
    branching    the interval branch and bound that proves both
    analysis     the result, beside the optimum found
"""
