"""Explain why a campaign has no policy.

`units.unit_clashes` finds the customers who have no allowed choice at all. `iis.improving_clashes`
finds the rules on totals that cannot hold together. Both give `Clash` records, and narrow them with
`deletion_filter`. `subsets` tests whether some of the rules can hold, and `feasibility_relaxation`
finds the least change to their limits. This folder may import `verify`.
"""
