"""Harvest's speed against its peers."""
