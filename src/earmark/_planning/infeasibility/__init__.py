"""Explain why a campaign has no policy.

`units.unit_clashes` finds the customers who have no allowed choice at all. `iis.improving_clashes`
finds the rules on totals that cannot hold together. Both give `Clash` records, and narrow them with
`deletion_filter`. `subsets` does the solving, and `feasibility_relaxation` finds the least change.
This folder may import `verify`.
"""
