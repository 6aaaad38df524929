"""Computed columns: SQL expressions over one row, checked here and evaluated by Polars."""
