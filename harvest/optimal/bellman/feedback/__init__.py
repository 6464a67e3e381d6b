"""The best effort and the value as functions of the state, with or without noise. By Bellman's principle,

    δV = max over u of  π + f·∇V + ½ Σ gᵢ² ∂²V/∂xᵢ²,    or for a map,    V = max over u of  E[π + βV(next)].

`axes` is the grid, `schemes` the two equations on it, and `choice` the best effort at every node. `solve`
runs policy iteration, chooses the region and refines the grid. `table` is the rule between the nodes.
"""
