"""Stage 5. The leading starts carried over the whole horizon, the best of them, and its long run."""
