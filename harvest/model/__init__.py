"""A Case compiled to CasADi functions. Private: use the names in `harvest.__all__`."""
