"""The tables of a case file. Private: use the names in `harvest.__all__`."""
