"""The pricing subproblem under plan rules: the search for each unit's best plans.

`search.find_plans` is the entry point, and runs the methods from the quickest to the most thorough:
`depth_first`, and then `branch_and_bound` on `dual_simplex`. Both list a unit's `items`, read the
rows of `unit_rows`, and keep their plans in `ranking`. A series of searches at nearby reduced
profits skips the units that are `known`.

This package imports from `highs`, `problem` and `settings`.
"""
