"""Every kind of rule, with its keys, its part of the problem, its recheck and its wording.

A `Rule` (rule.py) holds the keys that a user wrote. `Rule.bind` joins those to the data and gives a
`Constraint` (constraint.py). All other code uses just these two interfaces. It asks what a rule
offers, such as `limits`, a `launch_set` or a `budget`, and never which kind it is.

There are two families. A rule *on totals* (totals.py) bounds sums over many customers, and gives
the solver rows. A rule *within a unit* (unit.py) limits the plan of one customer or household.

These words recur throughout the package:

    segment         a group of customers for which a rule holds separately
    slot            a group of actions, in one period or window, for which a rule holds separately
    cell            the customers who have the same labels in all columns of a `Grid`
    contact         an action of the campaign, or a type of contact in the history. An array by
                    contact has the actions first, and `planned` is often their number
    type            the rows of the history that agree in all columns that the rules read
    route           how an earlier contact reaches a customer: as their own, or as a housemate's
    tag             one number for an earlier contact's route and type
    option          an action, or a bundle of actions
    plan            the options that one customer or household gets
    policy          the solution of the linear program, which gives each plan a probability
    list            the rounded policy, with one plan each. `assigned` refers to the list
    clash           a set of rules that cannot all hold
    who             a rule as a message names it, such as "rule 'budget'"

The other modules and folders are:

    kinds/          the kinds themselves; registry.py lists them
    binding/        steps that several kinds share: time, the history, tables of bounds, checks
    stored/         solved rules on totals, as prices and constraints for new customers
    *_records.py    what a rule exchanges with the solver, the report and a stored policy
    values.py       the types of the keys' values, with their validation
    sides.py        the minimum and the maximum side of an array of bounds
    phrases.py      wording that several kinds share
    household_copies.py   grouping the chosen pairs by household and plan, for the rechecks

To add a kind of rule:

1. Write `kinds/<name>.py`, with a `Rule` and its `Constraint`. Set `Rule.kind` to its key in a
   campaign file, and write `bind`.
   - On totals, derive from `TotalsRule` and `TotalsConstraint`. Write `grid_requests` and
     `stored_bounds` for the rule. Write `rows`, `prices`, `check`, `lagrangian_term`,
     `report_rows`, `worst_miss`, `loosening` and `demand_phrase` for the constraint.
     `kinds/volume` is the example to follow.
   - Within a unit, derive from `UnitRule` and `UnitConstraint`. Write `history_use` for the rule.
     Write `coverage`, `plan_rules`, `tally` and `demand_phrase` for the constraint.
     `kinds/requires.py` is the shortest example. See the note on plan rules below.
   The verifier relies on `tally` and `check`, so they must not use `rows` or `plan_rules`.
   In `bind`, refuse any keys that would leave the rule without effect (binding/ineffective.py).
2. Add the class to `KINDS` in registry.py, give `Campaign` a field named as its `kind`, and export
   the class from `earmark/__init__.py`.
3. Test it against `tests/support/reference.py` or `brute_force.py`, and add it to
   `tests/support/crossing.py`, which combines features.
   `tests/campaign/rules/test_interface.py` checks each kind in `KINDS`.
4. Document it, and list it in docs/api.md.

A rule within a unit must express itself in the three *plan rules* that the plan search knows: a
limit, a conflict or a requirement (`_campaign/data/pairs/plan_rules.py`). A fourth is a much larger
job. It needs arrays (`plan_arrays.py` there), rows in `_optimizer/plans/unit_rows.py` and in
`_optimizer/highs/plan_rows.py`, and a case wherever `PlanRequirement` has one.

This package may import `_campaign.data`, `_optimizer`, `_io` and `_runtime`. It imports neither
`Campaign` nor `Dataset`.
"""
