"""Harvest rules tried in closed loop, all on the same random numbers."""
