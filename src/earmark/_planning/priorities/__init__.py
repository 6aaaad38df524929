"""Find the best policy and list of a campaign that has one objective, or several in turn.

The entry points are `policy.best_policy` and `assignment.best_list`. Both also choose the launches.
A later objective is solved on the optimal face of the earlier ones (`_optimizer.optimal_face`).
This folder may import `benders` and the folders below it.
"""
