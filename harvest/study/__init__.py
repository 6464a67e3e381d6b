"""Running a case; sweeps and uncertainty. Private: use the names in `harvest.__all__`."""
