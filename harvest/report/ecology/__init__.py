"""The ecology in sentences, tables and figures. Private: use the names in `harvest.__all__`."""
