"""The commands that take an experiment."""

import json
from pathlib import Path
from typing import Annotated, Any, Literal

from typer import Argument, Option

import earmark
from earmark._base.errors import InputError
from earmark._cli import printing

Experiment = Annotated[Path, Argument(help="A table with one row per customer in the experiment.")]
Treatment = Annotated[str, Option(help="The column that names each row's arm.")]
ControlArm = Annotated[str, Option(help="The label of the arm that got no action.")]
Outcome = Annotated[str, Option(help="The column to improve: numbers, or yes and no.")]
Features = Annotated[str | None, Option(help="Columns known before the treatment: A,B.")]
ModelName = Annotated[Literal["lasso", "interactions", "boosting"], Option(help="Of the outcome.")]
Margin = Annotated[float | None, Option(help="Profit per unit of outcome.")]
Costs = Annotated[str | None, Option(help="Per customer: one number, or a=0.5,b=0.8.")]
Cluster = Annotated[str | None, Option(help="The column of units randomized together.")]
Id = Annotated[str | None, Option("--id", help="The column of customer ids.")]
Seed = Annotated[int, Option(help="Of the folds.")]
Reading = Annotated[
    list[str] | None,
    Option(help="How to read a file: encoding=cp1250, or policy.sheet=List. Repeatable."),
]


def estimate(
    experiment: Experiment,
    treatment: Treatment,
    control: ControlArm,
    outcome: Outcome,
    out: Annotated[Path, Option(help="The scores' file: .parquet, .csv, .tsv or .arrow.")],
    features: Features = None,
    customers: Annotated[Path | None, Option(help="Score this list instead.")] = None,
    model: ModelName = "lasso",
    margin: Margin = None,
    costs: Costs = None,
    holdout: Annotated[float | None, Option(help="The share of rows kept for evaluate.")] = None,
    cluster: Cluster = None,
    id: Id = None,
    seed: Seed = 0,
    read: Reading = None,
) -> None:
    """Predict each action's gain over control for each customer."""
    from earmark._tables.publishing import protect_inputs
    from earmark._tables.write import check_table_name

    check_table_name(out)
    protect_inputs([out], [experiment, *filter(None, [customers])])
    with printing.progress("fitting the models"):
        found = earmark.estimate(
            _file(experiment, read, ""),
            treatment=treatment,
            control=control,
            outcome=outcome,
            features=_names(features),
            customers=_file(customers, read, "customers"),
            model=model,
            margin=margin,
            costs=_costs(costs),
            holdout=holdout,
            cluster=cluster,
            id=id,
            seed=seed,
        )
        found.write(out)
    printing.estimate(found, out)


def evaluate(
    experiment: Experiment,
    policy: Annotated[Path, Option(help="A policy or an assignment.")],
    treatment: Treatment,
    control: ControlArm,
    outcome: Outcome,
    features: Features = None,
    scores: Annotated[
        Path | None, Option(help="estimate's output, if EXPERIMENT is not it.")
    ] = None,
    model: ModelName = "lasso",
    margin: Margin = None,
    costs: Costs = None,
    propensity: Annotated[str | None, Option(help="Each row's chance of its own arm.")] = None,
    strata: Annotated[str | None, Option(help="Columns within which shares were constant.")] = None,
    cluster: Cluster = None,
    id: Id = None,
    seed: Seed = 0,
    read: Reading = None,
    as_json: Annotated[bool, Option("--json", help="Print JSON.")] = False,
) -> None:
    """Measure a policy's gain over control on an experiment."""
    with printing.progress("measuring the policy"):
        found = earmark.evaluate(
            _file(experiment, read, ""),
            policy=_file(policy, read, "policy"),
            treatment=treatment,
            control=control,
            outcome=outcome,
            features=_names(features),
            scores=_file(scores, read, "scores"),
            model=model,
            margin=1.0 if margin is None else margin,
            costs=_costs(costs),
            propensity=propensity,
            strata=_names(strata),
            cluster=cluster,
            id=id,
            seed=seed,
        )
    if as_json:
        print(json.dumps(found.summary, indent=2))
    else:
        printing.evaluation(found)


def _file(path: Path | None, read: list[str] | None, role: str) -> Any:
    """A bare setting is for the experiment; `policy.decimal=,` is for that file."""
    settings: dict[str, Any] = {}
    for setting in read or []:
        key, is_pair, value = setting.partition("=")
        whose, _, key = key.rpartition(".")
        if not is_pair or key == "path" or whose not in ("", "customers", "policy", "scores"):
            raise InputError(
                f"--read takes KEY=VALUE or FILE.KEY=VALUE, like policy.decimal=, not {setting!r}"
            )
        if whose == role:
            settings[key] = "\t" if value in ("tab", "\\t") and key == "separator" else value
    return path and earmark.TableFile(path=path, **settings)


def _names(text: str | None) -> list[str] | None:
    return None if text is None else [name.strip() for name in text.split(",") if name.strip()]


def _costs(text: str | None) -> float | dict[str, float] | None:
    try:
        if text is None or "=" not in text:
            return None if text is None else float(text)
        pairs = (item.rpartition("=") for item in text.split(","))
        return {action.strip(): float(cost) for action, _, cost in pairs}
    except ValueError:
        raise InputError(
            f"--costs takes a number or a list like a=0.5,b=0.8, not {text!r}"
        ) from None
