"""Check that an experiment was run as the user describes it.

Randomization balances everything that was known before the treatment, so most checks are tests of
covariate balance. The entry points are `randomization.check_randomization` and
`feature_choice.choose_features`. The thresholds are in `settings`. Of `_uplift`, this subpackage
imports only `reading`.
"""
