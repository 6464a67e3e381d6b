"""Text to a validated Case. Private: use the names in `harvest.__all__`."""
