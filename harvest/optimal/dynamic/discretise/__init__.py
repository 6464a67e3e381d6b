"""Stage 1. The problem in units of about one, and paths as polynomials on a mesh."""
