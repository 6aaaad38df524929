"""The pricing subproblem under plan rules: the search for each unit's best plans.

`search.find_plans` is the entry point, and runs the methods from the quickest to the most thorough:
`depth_first`, then `branch_and_bound` on `dual_simplex`, and last HiGHS. The first two list a
unit's `items`, read the rows of `unit_rows`, and keep their plans in `ranking`.

`search.find_plans_again` serves a series of searches at nearby reduced profits. It uses `known` to
skip the units whose best plan cannot have changed.

This package imports from `highs`, `problem` and `settings`.
"""
