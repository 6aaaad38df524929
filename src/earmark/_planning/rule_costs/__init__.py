"""Work out what each rule costs: how much more the campaign would earn if it were removed.

The entry point is `removal.gains_if_removed`. A large campaign is represented by a weighted sample
(`sampling`, `sample_problem`), whose size `budget` chooses. That sample is solved again without
each rule, from the campaign's duals (`repricing`) or from a cold start (`cold_start`).

`leave_one_out` gives the proven figures of `compare`, by solving for all customers. This folder may
import `priorities` and the folders below it.
"""
