"""Find the grids that a campaign's rules ask for."""

from dataclasses import replace
from typing import NamedTuple

from earmark._campaign.data.actions.actions import Actions
from earmark._campaign.data.customers.grids import Grid, GridRequest, find_grid, share_grids
from earmark._campaign.data.customers.holdout_draw import HoldoutDraw
from earmark._campaign.data.customers.households import find_household_grid
from earmark._campaign.data.customers.parts import Part
from earmark._campaign.dataset.population import Population
from earmark._campaign.inputs.inputs import Inputs
from earmark._campaign.keys.campaign import Campaign
from earmark._campaign.keys.report_only import report_only_rules
from earmark._campaign.rules.rule import Rule


class RuleGrids(NamedTuple):
    """`RuleGrids` are all of a campaign's grids, and the ones that each rule uses."""

    all: list[Grid]  # the grid of `personalize_by` comes last
    by_rule: dict[str, list[Grid]]  # a rule has one for each of its requests


def find_rule_grids(
    campaign: Campaign,
    inputs: Inputs,
    population: Population,
    draw: HoldoutDraw | None,
    warnings: list[str],
) -> RuleGrids:
    """Build the grids, with a cell for the holdout, and check the labels of households."""
    requests_by_rule = {
        name: _requests_of(rule, inputs.actions) for name, rule in campaign._all_rules.items()
    }
    requests = [request for rule_requests in requests_by_rule.values() for request in rule_requests]
    reported = report_only_rules(campaign) if inputs.is_fresh_solve else set()
    is_reported = [
        name in reported for name, rule_requests in requests_by_rule.items() for _ in rule_requests
    ]
    sharing = _share_grids(requests, is_reported, population.table)
    requests_by_grid = [[requests[k] for k in members] for members in sharing]
    if campaign.personalize_by:
        requests_by_grid.append([GridRequest([campaign.personalize_by])])

    grids = []
    for number, grid_requests in enumerate(requests_by_grid):
        grid = _build_grid(population, grid_requests, number, draw, warnings)
        grids.append(replace(grid, is_fresh_solve=inputs.is_fresh_solve))

    grid_of_request = {k: grids[number] for number, members in enumerate(sharing) for k in members}
    in_order = (grid_of_request[k] for k in range(len(requests)))
    by_rule = {name: [next(in_order) for _ in own] for name, own in requests_by_rule.items()}
    return RuleGrids(grids, by_rule)


def _requests_of(rule: Rule, actions: Actions) -> list[GridRequest]:
    """List a rule's requests. If the rule has households, its last request is for those."""
    requests = list(rule.grid_requests(actions))
    if rule.household_columns(actions):
        requests[-1] = replace(requests[-1], is_households=True)
    return requests


def _build_grid(
    population: Population,
    requests: list[GridRequest],
    number: int,
    draw: HoldoutDraw | None,
    warnings: list[str],
) -> Grid:
    table, parts = population.table, population.parts
    if requests and requests[0].is_households:
        return find_household_grid(table, parts, requests[0].columns, number, warnings)
    grid = find_grid(table, parts, requests, number, warnings)
    return grid if draw is None else grid.with_holdout_cell(draw.is_held_out)


def _share_grids(
    requests: list[GridRequest], is_reported: list[bool], table: Part
) -> list[list[int]]:
    """Return the positions in `requests` that each grid serves.

    Rules that are only reported get separate grids, at the end.
    """

    def among(chosen: list[int]) -> list[list[int]]:
        shared = share_grids([requests[k] for k in chosen], table)
        return [[chosen[k] for k in members] for members in shared]

    enforced = among([k for k in range(len(requests)) if not is_reported[k]])
    if all(requests[members[0]].is_exclusive for members in enforced):
        enforced.insert(0, [])  # a pricing pass needs a grid on which to keep totals
    return enforced + among([k for k in range(len(requests)) if is_reported[k]])
