"""The campaign model, and its translation into a problem."""
