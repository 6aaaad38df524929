"""`estimate` turns a randomized experiment into each action's predicted gain for each customer."""

from collections.abc import Mapping, Sequence
from typing import Any, Literal

from earmark._api.score import Estimate
from earmark._runtime.diagnostics import with_warnings_issued
from earmark._runtime.processes import fork_safe
from earmark._runtime.progress import as_job, report_step
from earmark._uplift.outputs import input_paths
from earmark._uplift.reading.checks import Checks, OnFault
from earmark._uplift.reading.experiment import checked_seed
from earmark._uplift.reading.money import Amount, Costs, StatedMoney
from earmark._uplift.reading.roles import Roles
from earmark._uplift.scoring.inputs import (
    check_estimate_inputs,
    check_test_share,
    read_estimate_inputs,
)
from earmark._uplift.scoring.score_tables import score_customers, score_experiment_rows
from earmark._uplift.scoring.training import train_scorer


@with_warnings_issued
@fork_safe
@as_job("estimating the effects")
def estimate(
    experiment: Any,
    *,
    treatment: str,
    control: str | float,
    outcome: str,
    features: Sequence[str] | Literal["all"] | None = None,
    customers: Any = None,
    model: Any = "auto",
    margin: Amount | None = None,
    costs: Costs = None,
    holdout: float | None = None,
    cluster: str | None = None,
    id: str | None = None,
    seed: int = 0,
    propensity: str | None = None,
    strata: str | Sequence[str] | None = None,
    spelling: Mapping[str, Literal["exact", "loose"]] | None = None,
    paid: str | None = None,
    later: str | Sequence[str] | None = None,
    checks: OnFault = "stop",
) -> Estimate:
    """Predict each action's uplift for `customers`, or out of fold for the experiment's own rows.

    Args:
        experiment: A table with one row for each customer in a randomized experiment.
        treatment: The column that names each row's arm.
        control: The label of the arm that got no action.
        outcome: The column to improve: numbers, or yes and no.
        features: Columns known before the treatment. They must be named; "all" says that every
            other column but the ids was known then.
        customers: A table to score instead of the experiment's rows.
        model: "auto", "lasso" (one for each arm), "interactions" (a single Lasso), "boosting",
            or a scikit-learn estimator.
        margin: The profit on a unit of outcome: a number or a column.
        costs: The cost of a contact: a number, a column, "cost_{action}", or one of those
            for each action. The last two may give the control a cost too.
        holdout: A share of the rows that no model sees, for `evaluate` to measure on.
        cluster: The column of units that were randomized together.
        id: The column of customer ids.
        seed: The seed of the random folds and of the holdout.
        propensity: The column with each row's chance of the arm that it got.
        strata: The columns within which the arms' shares were constant.
        spelling: By column, "exact" if labels that resemble each other are different ones, or
            "loose" if they are the same.
        paid: The column with what each row turned out to cost, such as a voucher if it was
            redeemed. It is predicted for each action, and added to `costs` in `cost_{action}`.
        later: Other columns that were measured after the treatment, so may differ between arms.
        checks: What to do if a check finds that the scores would be wrong: "stop" or "warn".
    """
    check_test_share(holdout, customers)
    seed = checked_seed(seed)
    findings = Checks(checks)
    roles = Roles.as_given(
        treatment, outcome, cluster, id, propensity, strata, paid, later, spelling
    )
    inputs = read_estimate_inputs(
        experiment,
        customers,
        roles=roles,
        control=control,
        features=features,
        stated=StatedMoney(margin, costs),
        checks=findings,
    )
    report_step("checking the experiment")
    check_estimate_inputs(inputs, with_test_rows=bool(holdout), checks=findings)
    trained = train_scorer(inputs, model, holdout, seed, findings.warnings)
    report_step("scoring")
    if customers is None:
        scores = score_experiment_rows(inputs, trained)
    else:
        scores = score_customers(inputs, trained, findings)
    return Estimate(
        scores=scores,
        actions=trained.scorer.actions,
        features=inputs.features,
        warnings=findings.warnings,
        targeting=trained.scorer.targeting,
        drivers=trained.scorer.drivers,
        notes=findings.notes,
        _inputs=input_paths(experiment, customers),
        _scorer=trained.scorer,
    )
