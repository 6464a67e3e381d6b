"""A file's bytes as TOML, and the place in it of each key."""
