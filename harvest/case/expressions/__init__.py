"""Expressions: their spelling, tokens, parse and scope."""
