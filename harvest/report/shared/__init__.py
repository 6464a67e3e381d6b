"""What the analyses' modules are written with: blocks, words, units and the look of a figure."""
