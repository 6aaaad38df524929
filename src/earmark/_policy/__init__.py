"""Verifying, rounding and explaining a policy, whichever method found it."""
