"""The discounted optimum, by direct collocation. `optimal/problem.py` states the problem:

    maximise  ∫ exp(−δt) π(x, u, t) dt + exp(−δT) salvage(x(T))
    subject to  dx/dt = f(x, u, t),  x(0) given,  u_min ≤ u ≤ u_max,  g(x, u, t) ≥ 0.

`analysis.py` runs the stages in this order. Each imports only from those before it, and keeps its tuned
numbers in its own `settings.py`.

    discretise/   DiscountedProblem → ScaledProblem, and `Piecewise` paths on a mesh
    nlp/          a path → the NLP's optimum on its mesh; the solvers that the later stages call
    search/       ScaledProblem → `Attempt`s: first guesses, solved coarsely and ranked
    arcs/         a path in steps → `Polished`: arcs named, switch times solved for, the mesh refined
    horizon/      `Attempt`s → the best `Solution` over the whole horizon, and its long run
    verify/       a `Solution` and its policy → `Check`s
    answer/       a `Solution` → the policy, sensitivities and thresholds of a `DynamicResult`

In array shapes, N counts intervals, n states, m efforts and c limits.
"""
