"""How often Harvest verifies an answer on models that it was not built on, and whether it is ever wrong."""
