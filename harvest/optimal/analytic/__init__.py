"""Pontryagin's conditions, derived from the model. Private: use `harvest.singular_path`."""
