"""Estimate treatment effects from a randomized experiment, and measure what a policy earns.

The entry points are:

- `scoring`, whose steps make up `estimate` and `score`.
- `measuring.off_policy.measure_policy` and `measuring.sent.measure_sent`, the two kinds of
  `evaluate`.
- `outputs`, which writes scores and models without destroying any other file.

Both `scoring` and `measuring` rest on the same layers. From the bottom up, these are `reading`,
`checking`, `encoding` and `fitting`. Both also use `intervals`, and `scoring` uses `uncertainty`.

This package may import `_serving` and all packages below it, but not `_api` or `_cli`.

An *arm* is the control or one action. An *uplift* is a conditional average treatment effect: the
expected outcome under an action, minus that under the control, given a customer's features.

A *test row* is a row of the experiment that no model sees; the argument `holdout` of `estimate`
gives their share. In the code, *holdout* means only the control group of a campaign that was sent.
"""
