"""The commands that take an experiment."""

import json
from pathlib import Path
from typing import Annotated, Literal

from typer import Argument, Option

import earmark
from earmark._cli import printing
from earmark._cli.file_options import (
    MAIN_FILE,
    ReadSettings,
    SpellingSettings,
    parse_spellings,
    table_file,
)
from earmark._runtime.errors import InputError

Experiment = Annotated[Path, Argument(help="A table with one row per customer in the experiment.")]
Treatment = Annotated[str, Option(help="The column that names each row's arm.")]
ControlArm = Annotated[str, Option(help="The label of the arm that got no action.")]
Outcome = Annotated[str, Option(help="The column to improve: numbers, or yes and no.")]
Features = Annotated[str | None, Option(help="Columns known before the treatment: A,B; or all.")]
ModelName = Annotated[
    Literal["auto", "lasso", "interactions", "boosting"], Option(help="The model of the outcome.")
]
Margin = Annotated[str | None, Option(help="Profit per unit of outcome: a number or a column.")]
Costs = Annotated[str | None, Option(help="Per contact: a number, a column, or a=0.5,b=0.8.")]
Paid = Annotated[str | None, Option(help="The column of what each row turned out to cost.")]
Propensity = Annotated[str | None, Option(help="Each row's chance of its own arm.")]
Strata = Annotated[str | None, Option(help="Columns within which shares were constant.")]
ScoresFile = Annotated[Path, Option(help="The scores' file: .parquet, .csv, .tsv or .arrow.")]
Cluster = Annotated[str | None, Option(help="The column of units randomized together.")]
Id = Annotated[str | None, Option("--id", help="The column of customer ids.")]
Later = Annotated[str | None, Option(help="Other columns measured after the treatment: A,B.")]
Checks = Annotated[
    Literal["stop", "warn"], Option(help="What to do where a check finds the result to be wrong.")
]


def estimate(
    experiment: Experiment,
    treatment: Treatment,
    control: ControlArm,
    outcome: Outcome,
    out: ScoresFile,
    features: Features = None,
    customers: Annotated[Path | None, Option(help="Score this list instead.")] = None,
    save: Annotated[Path | None, Option(help="Keep the model in this file, for score.")] = None,
    model: ModelName = "auto",
    propensity: Propensity = None,
    strata: Strata = None,
    margin: Margin = None,
    costs: Costs = None,
    paid: Paid = None,
    holdout: Annotated[float | None, Option(help="The share of rows kept for evaluate.")] = None,
    cluster: Cluster = None,
    id: Id = None,
    seed: Annotated[int, Option(help="The seed of the random folds.")] = 0,
    later: Later = None,
    checks: Checks = "stop",
    read: ReadSettings = None,
    spelling: SpellingSettings = None,
) -> None:
    """Predict each action's gain over control for each customer."""
    from earmark._io.files.publishing import protect_inputs
    from earmark._io.formats.write import check_table_suffix
    from earmark._uplift.outputs import check_model_path

    check_table_suffix(out)
    protect_inputs(filter(None, [out, save]), [experiment, *filter(None, [customers])])
    protect_inputs([out], [save] if save else [])
    if save:
        check_model_path(save)  # A refusal must come before the fit, and before --out is replaced.
    scored = earmark.estimate(
        table_file(experiment, read, MAIN_FILE),
        treatment=treatment,
        control=control,
        outcome=outcome,
        features=_parse_features(features),
        customers=table_file(customers, read, "customers"),
        model=model,
        margin=None if margin is None else _parse_amount(margin),
        propensity=propensity,
        strata=_parse_names(strata),
        costs=_parse_costs(costs),
        paid=paid,
        holdout=holdout,
        cluster=cluster,
        id=id,
        seed=seed,
        spelling=parse_spellings(spelling),
        later=_parse_names(later),
        checks=checks,
    )
    scored.write(out)
    if save:
        scored.save(save)
    printing.print_estimate(scored, out)
    for note in scored.notes:
        printing.say(note, "dim")


def score(
    model: Annotated[Path, Argument(help="A file from estimate --save.")],
    customers: Annotated[Path, Option(help="The table to score.")],
    out: ScoresFile,
    checks: Checks = "stop",
    read: ReadSettings = None,
) -> None:
    """Score customers with a saved model."""
    scored = earmark.score(
        model, table_file(customers, read, "customers", MAIN_FILE), checks=checks
    )
    scored.write(out)
    printing.print_estimate(scored, out)


def evaluate(
    experiment: Experiment,
    outcome: Outcome,
    policy: Annotated[Path | None, Option(help="A policy or an assignment.")] = None,
    treatment: Annotated[str | None, Option(help="The column that names each row's arm.")] = None,
    control: Annotated[str | None, Option(help="The label of the arm that got no action.")] = None,
    sent: Annotated[Path | None, Option(help="Or the folder of a campaign with a holdout.")] = None,
    missing: Annotated[
        Literal["zero", "skip"] | None, Option(help="With --sent: customers who have no result.")
    ] = None,
    features: Features = None,
    scores: Annotated[
        Path | None, Option(help="estimate's output, if EXPERIMENT is not it.")
    ] = None,
    model: ModelName = "lasso",
    margin: Margin = None,
    costs: Costs = None,
    paid: Paid = None,
    propensity: Propensity = None,
    strata: Strata = None,
    cluster: Cluster = None,
    id: Id = None,
    seed: Annotated[
        int | None, Option(help="The seed of the folds. Default: that of the scores.")
    ] = None,
    later: Later = None,
    checks: Checks = "stop",
    read: ReadSettings = None,
    spelling: SpellingSettings = None,
    out: Annotated[Path | None, Option(help="A folder for a page with the curves.")] = None,
    as_json: Annotated[bool, Option("--json", help="Print JSON.")] = False,
) -> None:
    """Measure a policy's gain on an experiment, or a sent campaign's against its holdout."""
    evaluation = earmark.evaluate(
        table_file(experiment, read, MAIN_FILE),
        policy=table_file(policy, read, "policy"),
        treatment=treatment,
        control=control,
        outcome=outcome,
        features=_parse_features(features),
        scores=table_file(scores, read, "scores"),
        model=model,
        margin=None if margin is None else _parse_amount(margin),
        costs=_parse_costs(costs),
        paid=paid,
        propensity=propensity,
        strata=_parse_names(strata),
        cluster=cluster,
        id=id,
        seed=seed,
        spelling=parse_spellings(spelling),
        later=_parse_names(later),
        checks=checks,
        sent=sent,
        missing=missing,
        out=out,
    )
    if as_json:
        print(json.dumps(evaluation.summary, indent=2))
    else:
        printing.print_evaluation(evaluation)


def _parse_features(text: str | None) -> list[str] | str | None:
    return text if text == "all" else _parse_names(text)


def _parse_names(text: str | None) -> list[str] | None:
    return None if text is None else [name.strip() for name in text.split(",") if name.strip()]


def _parse_amount(text: str) -> float | str:
    """Read an option as a number, or else as a column's name."""
    try:
        return float(text)
    except ValueError:
        return text.strip()


def _parse_costs(text: str | None) -> float | str | dict[str, float | str] | None:
    if text is None:
        return None
    if "=" not in text:
        return _parse_amount(text)
    pairs = [item.rpartition("=") for item in text.split(",")]
    if not all(action.strip() and cost.strip() for action, _, cost in pairs):
        raise InputError(
            f"--costs takes a number, a column or a list like a=0.5,b=0.8, not {text!r}"
        )
    return {action.strip(): _parse_amount(cost) for action, _, cost in pairs}
