"""Planning turns a dataset into a verified list.

The entry point is `pipeline.solve_dataset`, which does all the solving for one run. The tuning
constants of the algorithms are in `settings.PlanningSettings`. Callers that need less use one of
the folders directly. Each folder imports only from those below it here:

- `model_export` (a file): the campaign as an MPS file.
- `analysis`: the prices to report and to store, the baselines, and why a list is empty.
- `rule_costs`: what the campaign would gain without each rule.
- `quick_list`: a list that keeps the rules, for a run that was stopped.
- `priorities`: the best policy and list under one or more objectives.
- `benders`: the choice of launches, by Benders decomposition.
- `rounding`: from a policy to a list of whole customers.
- `lp`: one verified solve of the linear program.
- `infeasibility`: which rules clash, and the least change that would help.
- `verify`: the verifier, which rechecks policies, lists, bounds and proofs of infeasibility.

These words have the same meaning throughout the package:

- A *unit* is a customer, or the customers who choose together, such as a household.
- A *pair* is a customer with one option. Only under a similarity rule is it two compared totals.
- A *plan* is a set of one unit's pairs. *Plan rules* are the rules within a unit.
- A *policy* is a solution of the linear program, so it may split a unit between several choices.
- A *list* is an integer solution: each pair is either selected or not.
- A *total* is a sum over selected pairs. A *count* is a total that is whole in every list.
- A *row* is a linear constraint on totals. A *dual* is its multiplier in the optimizer's scaled
  units, and a *price* is the same multiplier in the user's units.
- A *value* is a profit unless a docstring says otherwise. A campaign that minimizes a cost
  maximizes minus that cost.
- A *stop* is an interrupt or the time limit, as `RunControl` reports it.

This package may import `_campaign`, `_optimizer`, `_io` and `_runtime`.
"""
