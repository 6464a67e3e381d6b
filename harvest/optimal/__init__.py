"""The static and the discounted optimum. Private: use the names in `harvest.__all__`."""
