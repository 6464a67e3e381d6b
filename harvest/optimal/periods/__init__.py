"""The discounted optimum in discrete time:

    maximise  Σ βᵗ π(xₜ, uₜ, t) + βᵀ salvage(x_T),   β = 1/(1 + δ),
    subject to  xₜ₊₁ = F(xₜ, uₜ, t),  x₀ given,  g(xₜ, uₜ, t) ≥ 0.

With H = π + μ·F + ν·g in current value, where μₜ = βλₜ₊₁, the discrete maximum principle is λₜ = ∂H/∂x and
∂H/∂u = 0, with ν ≥ 0 and ν·g = 0. Every limit is among the g; one on the states is put on F, a period
earlier.

    stage        one period in the NLP's units, and policies followed through many
    corners      min, max and abs, in the NLP and in the maximum principle
    conditions   Newton's method on the maximum principle, along a path or round a cycle; the second variation
    shooting     a window in the efforts alone, where they are few beside the states
    horizon      IPOPT on windows, and from them a path over the whole horizon with its long run
    search       first guesses, and changes to a policy that no derivative would find
    analysis     the checks and the result

A path is an array z of the shape (periods, ·), and each row is (x, u, μ, ν, θ) in those units.
"""
