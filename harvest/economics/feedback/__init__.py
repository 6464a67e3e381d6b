"""The optimal feedback rule, with its evidence and its consequences. `optimal/bellman/feedback/` finds it."""
