"""The verifier, which rechecks every answer from the customers' own numbers.

`audit.audit` rechecks a policy or a list. `bounds.dual_bound` rechecks a bound, and
`bounds.farkas_bound` a proof of infeasibility. `benders_cuts.CutOracle` gives the bounds that hold
over all choices of launches, and `packing_duals` prices the contact rules for those bounds.

The verifier imports none of the methods that solve the linear program, and no other folder of
`_planning`. It does use the optimizer's plan search, which `plan_check` tests against HiGHS.
"""
