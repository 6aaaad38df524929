"""Round a policy to the best list of whole customers that can be found, and bound all lists.

The entry point is `strategies.round_optimum`, which returns an `incumbent.Assignment`. Start with
the list of strategies in that module. They share a `state`, whose first list comes from
`systematic_sampling`. The main strategy is `repair`, which uses most other files here:

- `count_rows`, `whole_counts`, `best_counts` and `count_intervals` choose whole counts, from which
  `targets` makes the rows to aim at.
- `candidates` and `candidate_lp` find the units to move, and how far.
- `search_rows`, `moves`, `move_sequences` and `local_search` make those moves whole.

`fixed_partners` simplifies a soft similarity rule among many segments, for `repair` to work on.
`mip` solves small campaigns whole. It, `branching` and `comparison_bound` lower the bound on all
lists.

A list is passed around as `selected`, which holds a 0 or a 1 for each pair of each shard. Chains
and their separators are explained in `_optimizer.problem.rows`. This folder may import `lp` and the
folders below it.
"""
