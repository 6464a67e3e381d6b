"""The fit's speed against lmfit, and the coverage of its intervals."""
