"""The whole state space at once, by Bellman's principle."""
