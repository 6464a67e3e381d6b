"""Limits on what a case may hold. Each is far above real use, and past it a file is refused at once."""

FILE_BYTES = 2_000_000
KEYS = 20_000  # lines with a key or a table's heading, in one file
NESTING = 16  # brackets within brackets, and parts of a dotted key
MODELS = 16  # files beneath a case

ENTRIES = {"states": 200, "efforts": 50, "parameters": 5_000, "definitions": 2_000, "scenarios": 200}

EXPRESSION_LENGTH = 20_000  # characters
EXPRESSION_DEPTH = 100
EXPONENT = 10_000  # exact algebra would try to write out a higher power
# With every definition and tied parameter written out:
EXPANDED_SIZE = 100_000  # numbers, names and operations
EXPANDED_DEPTH = 100  # definitions within definitions

MESSAGES = 50  # shown for one case
