"""The discounted optimum with constant delays τₖ, on a finite horizon T.

With H = π + λ·f in current value, and xₖ, uₖ for the state and the efforts as they were τₖ ago (τ₀ = 0), the
maximum principle (Göllmann, Kern and Maurer, Optimal Control Appl. Methods 30, 2009) is

    dλ/dt = δλ − Σ exp(−δτₖ) ∂H/∂xₖ(t + τₖ),     σ = Σ exp(−δτₖ) ∂H/∂uₖ(t + τₖ),

where terms from beyond T are left out. The efforts are broken lines that may jump, so the policy that the
user gets is the NLP's own. No arc is named beforehand: the policy is judged by the gain that σ still
promises, and the mesh is cut where that gain lies. This treats interior, bang and singular arcs alike.

    collocation   the NLP on a mesh
    adjoint       λ and σ from the equations above, on a mesh of their own, and the gain that they promise
    path          a solution, and its arcs
    refine        rounds of cutting the mesh
    search        first guesses, and changes to the best
    analysis      the checks and the result
"""
