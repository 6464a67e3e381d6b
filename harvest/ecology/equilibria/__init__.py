"""The roots of f(x, u) = 0, and their stability."""

from harvest.released import answer_for

answer_for(__name__)
