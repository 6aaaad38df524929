"""Choose the launches again without a rule: for all customers, or for a uniform sample of them."""

from dataclasses import replace

from earmark._campaign.dataset.dataset import Dataset
from earmark._planning.lp.optimum import Optimum, SolveOptions
from earmark._planning.priorities.policy import best_policy
from earmark._planning.rule_costs.sampling import draw_uniformly
from earmark._planning.settings import PlanningSettings
from earmark._runtime.control import RunControl
from earmark._runtime.engines.sharded import Engine, Sharded


def optimum_without(
    dataset: Dataset,
    rule: int | None,
    tolerance: float,
    control: RunControl,
    settings: PlanningSettings,
) -> Optimum | None:
    """Solve the campaign without constraint number `rule`. Return None unless that is optimal."""
    others = [each for number, each in enumerate(dataset.constraints) if number != rule]
    options = SolveOptions(tolerance, is_tolerance_stated=True)
    benders = replace(settings.benders, max_trials=settings.rule_costs.max_launch_trials)
    settings = replace(settings, benders=benders)
    optimum = best_policy(dataset.with_constraints(others), control, options, settings=settings)
    control.raise_if_stopped()
    return optimum if optimum.status == "optimal" else None


def sampled_dataset(dataset: Dataset, share: float, engine: Engine) -> Dataset:
    """Sample about `share` of the units uniformly, scaled to stand for the whole campaign."""
    shard, _ = draw_uniformly(dataset.shards, share).gather(dataset.shards)
    weight = dataset.customer_count / max(shard.customers, 1)
    table = dataset.population.table.slice(0, shard.customers)
    sampled = replace(
        dataset,
        population=replace(dataset.population, table=table),
        constraints=[rule.on_sample(shard.input_row, weight) for rule in dataset.constraints],
    )
    return sampled.with_shards(Sharded(engine, [shard._replace(profit=weight * shard.profit)]))
