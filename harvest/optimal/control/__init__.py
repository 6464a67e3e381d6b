"""The discounted problem by direct collocation. Private: use `harvest.dynamic`."""
