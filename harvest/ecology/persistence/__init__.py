"""Attractors, invasion rates and persistence."""
