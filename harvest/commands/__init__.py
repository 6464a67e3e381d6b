"""The subcommands of `harvest`. Private: use the names in `harvest.__all__`."""
