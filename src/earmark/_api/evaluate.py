"""`evaluate` measures a list: on an experiment beforehand, or against its holdout once sent."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Literal

from earmark._runtime.diagnostics import with_warnings_issued
from earmark._runtime.errors import InputError
from earmark._runtime.processes import fork_safe
from earmark._runtime.progress import as_job
from earmark._uplift.measuring.evaluation import Evaluation
from earmark._uplift.measuring.off_policy import measure_policy, read_off_policy_inputs
from earmark._uplift.outputs import input_paths
from earmark._uplift.reading.checks import Checks, OnFault
from earmark._uplift.reading.experiment import checked_seed
from earmark._uplift.reading.money import Amount, Costs, StatedMoney
from earmark._uplift.reading.roles import Roles

if TYPE_CHECKING:
    from earmark._uplift.measuring.sent_campaign import SentCampaign

_DEFAULT_MODEL = "lasso"


@with_warnings_issued
@fork_safe
@as_job("measuring the gain")
def evaluate(
    experiment: Any,
    *,
    outcome: str,
    policy: Any = None,
    treatment: str | None = None,
    control: str | float | None = None,
    features: Sequence[str] | Literal["all"] | None = None,
    scores: Any = None,
    model: Any = _DEFAULT_MODEL,
    margin: Amount | None = None,
    costs: Costs = None,
    propensity: str | None = None,
    strata: str | Sequence[str] | None = None,
    cluster: str | None = None,
    id: str | None = None,
    seed: int | None = None,
    sent: Any = None,
    missing: Literal["zero", "skip"] | None = None,
    out: str | os.PathLike[str] | None = None,
    spelling: Mapping[str, Literal["exact", "loose"]] | None = None,
    paid: str | None = None,
    later: str | Sequence[str] | None = None,
    checks: OnFault = "stop",
) -> Evaluation:
    """Measure what a policy or a list earns over no action.

    Args:
        experiment: A table with one row for each customer in a randomized experiment.
        outcome: The column that is measured.
        policy: A policy or an assignment, wide or long.
        treatment: The column that names each row's arm.
        control: The label of the arm that got no action.
        features: Columns known before the treatment. They narrow the interval; none are needed.
        scores: The output of `estimate`, unless `experiment` already is. It supplies the predicted
            gain, the curves and the held-out rows.
        model: The model of the outcome, as in `estimate`.
        margin: The profit on a unit of outcome: a number or a column. By default, that of the
            scores or the sent campaign, or else 1.
        costs: The cost of a contact, as in `estimate`. By default, that of the scores or the sent
            campaign, or else none.
        propensity: The column with each row's chance of the arm that it got.
        strata: The columns within which the arms' shares were constant.
        cluster: The column of units that were randomized together.
        id: The column that rows match on. By default, an id that the tables share.
        seed: The seed of the random folds. By default, that of the scores.
        sent: A `Result` or an `Applied` with a holdout, or its folder. `experiment` is then the
            campaign's results, with the id and the outcome; no policy, arms, model or seed
            may be given.
        missing: With `sent`, what it means that a customer has no result: "zero", or "skip" for
            unknown. If there are such customers, it must be given.
        out: A folder for a page and a JSON file.
        spelling: By column, "exact" if labels that resemble each other are different ones, or
            "loose" if they are the same.
        paid: The column with what each row turned out to cost, beside `costs`.
        later: Other columns that were measured after the treatment, so may differ between arms.
        checks: What to do if a check finds that the result would be wrong: "stop" or "warn".
    """
    findings = Checks(checks)
    stated = StatedMoney(margin, costs)
    if sent is not None:
        _refuse_with_sent(
            policy=policy,
            treatment=treatment,
            control=control,
            features=features,
            scores=scores,
            model=None if model == _DEFAULT_MODEL else model,
            seed=seed,
            propensity=propensity,
            strata=strata,
            cluster=cluster,
            later=later,
        )
        # Only this kind of measuring needs the solver's modules, which are slow to load.
        from earmark._uplift.measuring.sent import measure_sent, read_sent_inputs

        sent_inputs = read_sent_inputs(
            experiment,
            _sent_campaign(sent),
            outcome=outcome,
            id=id,
            spelling=spelling or {},
            missing=missing,
            stated=stated,
            paid=paid,
            checks=findings,
        )
        evaluation = measure_sent(sent_inputs, findings)
    elif policy is None or treatment is None or control is None or missing:
        raise InputError(
            "give `policy`, `treatment` and `control`; or `sent`, which alone takes `missing`"
        )
    else:
        roles = Roles.as_given(
            treatment, outcome, cluster, id, propensity, strata, paid, later, spelling
        )
        inputs = read_off_policy_inputs(
            experiment,
            policy=policy,
            scores=scores,
            roles=roles,
            control=control,
            features=() if features is None else features,
            stated=stated,
            seed=None if seed is None else checked_seed(seed),
            checks=findings,
        )
        evaluation = measure_policy(inputs, model, findings)
    evaluation = replace(evaluation, _inputs=input_paths(experiment, policy, scores))
    if out is not None:
        evaluation.write(out)
    return evaluation


def _sent_campaign(sent: Any) -> "SentCampaign":
    """Make the plain record of a `Result`, an `Applied`, or the folder of either."""
    from earmark._api.apply import Applied
    from earmark._api.load import read_folder
    from earmark._api.result import Result
    from earmark._uplift.measuring.sent_campaign import SentCampaign

    if isinstance(sent, Applied):
        sent = sent._result
    result = sent if isinstance(sent, Result) else read_folder(sent)
    stored = result._stored_policy
    result._require_lists()
    if (holdout := result.holdout) is None or (assignment := result.assignment) is None:
        raise InputError(
            'this campaign had no holdout to measure against; solve with `holdout = "10%"`'
        )
    return SentCampaign(
        result.summary, stored, assignment, holdout, is_wide=result._shape == "wide"
    )


def _refuse_with_sent(**arguments: object) -> None:
    for name, value in arguments.items():
        if value is not None:
            raise InputError(f"`{name}` does not go with `sent`, whose folder has the design")
