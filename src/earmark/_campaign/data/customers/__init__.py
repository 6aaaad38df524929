"""Split the customers into parts, check their ids, and group them by their labels.

The entry points are `parts.split_into_parts`, `ids.check_ids`, `grids.find_grid`,
`households.find_household_grid`, `segments.find_segments` and `holdout_draw.draw_holdout`. Ids and
households are matched on the engine, through `exchange`. This folder imports only `_io` and
`_runtime`.
"""
