"""A stage of the discounted optimum."""
