"""The feedback rule against QuantEcon, and the trial of a rule against a NumPy loop."""
