"""Sentences and tables for each analysis. Private: use the names in `harvest.__all__`."""
