"""Stage 7. What the user takes away: arcs, a policy, sensitivities and thresholds."""
