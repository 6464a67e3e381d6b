"""Equilibria, stability, bifurcations and persistence. Private: use the names in `harvest.__all__`."""
