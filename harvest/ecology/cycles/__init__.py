"""Periodic orbits, and their Floquet multipliers."""

from harvest.released import answer_for

answer_for(__name__)
