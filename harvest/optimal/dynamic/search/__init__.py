"""Stage 3. Several first guesses, each solved coarsely over the first window of time, and ranked."""
