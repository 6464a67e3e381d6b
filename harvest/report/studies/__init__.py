"""Sweeps and uncertainty, in words, tables and figures."""
