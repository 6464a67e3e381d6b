"""Pontryagin's conditions, derived from the model: the analytic side of the discounted problem."""
