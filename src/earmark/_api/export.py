"""`earmark.export` writes a campaign's program as an MPS file, for any other solver."""

import os
from pathlib import Path

from earmark._api.opening import open_campaign
from earmark._api.options import Options
from earmark._campaign.keys.campaign import Campaign, as_campaign, input_sources
from earmark._io.files.fingerprints import paths_of
from earmark._io.files.publishing import staged_file
from earmark._planning.model_export import write_mps
from earmark._runtime.control import RunControl
from earmark._runtime.diagnostics import issue_warnings
from earmark._runtime.errors import InputError
from earmark._runtime.processes import fork_safe
from earmark._runtime.progress import as_job


@fork_safe
@as_job("writing the linear program")
def export(
    campaign: Campaign | str | os.PathLike[str],
    out: str | os.PathLike[str],
    *,
    portable: bool = False,
) -> None:
    """Write the linear program, with its objective in the user's units.

    Column `x7_2_email` is the probability that unit 7 gets option 2, "email"; both count from 0. A
    unit is a customer in input order, or a `personalize_by` group in order of first appearance.
    With contact, conflict or requires rules those columns are integer, since the rules' rows are
    exact only then. The optimum is then that of the best list. Column `y3_letter` is whether launch
    3 is made. With a list of objectives, the earlier ones are solved first, and become rows.

    Args:
        campaign: A `Campaign`, or the path of its file.
        out: An .mps file.
        portable: Always minimize, so that a maximum becomes minus the profit. CBC and GLPK need
            this, as they do not read the section that says to maximize.
    """
    campaign = as_campaign(campaign)
    if Path(out).suffix.lower() != ".mps":
        raise InputError(f"{out}: name an .mps file")
    control = RunControl()
    inputs = paths_of(input_sources(campaign))
    warnings: list[str] = []
    with (
        staged_file(out, inputs) as draft,
        open_campaign(campaign, Options(), control, warnings) as source,
    ):
        write_mps(source.dataset, draft, always_minimize=portable, control=control)
    issue_warnings(warnings)
