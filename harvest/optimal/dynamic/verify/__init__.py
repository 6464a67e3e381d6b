"""Stage 6. The checks behind `verified`. They set the NLP's answer against the continuous problem."""
