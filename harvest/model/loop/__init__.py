"""Many paths at once, with noise, under a rule that looks at the state. `follow` opens with the method."""
