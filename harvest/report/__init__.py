"""Results to terminal, documents and figures. Private: use the names in `harvest.__all__`."""
