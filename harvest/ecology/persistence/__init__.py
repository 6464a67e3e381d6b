"""Attractors, invasion rates and persistence."""

from harvest.released import answer_for

answer_for(__name__)
