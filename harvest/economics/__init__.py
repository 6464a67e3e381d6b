"""Reference points, policies compared and taxes. Private: use the names in `harvest.__all__`."""
