"""Printed values against recomputed ones. Private: use the names in `harvest.__all__`."""
