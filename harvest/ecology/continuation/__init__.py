"""Equilibria and cycles as an input varies."""
