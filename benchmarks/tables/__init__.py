"""One known table in many layouts, each of which must be read rightly or refused with its cause."""
