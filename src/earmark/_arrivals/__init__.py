"""One customer at a time: read from plain values or from tables, and decided."""
