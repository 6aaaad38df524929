"""The problem as plain arrays. Nothing here knows a file or a column name."""
