"""The sizes that Earmark accepts. Each is checked before anything of that size is allocated."""

from earmark._base.errors import InputError

OPTIONS = 250  # actions plus bundles
TOTALS = 500_000  # segments x actions, over all rules
SEGMENTS_COMPARED = 50_000  # labels in one `between` column
LISTED_PAIRS = 5_000_000  # similarity pairs that have to be written out one by one
CELL_ENTRIES = 50_000_000  # intersections of segments x quantities x options
DIRECT_ENTRIES = 200_000_000  # nonzeros in the whole LP, for HiGHS and for export


def require(count: int, limit: int, what: str, advice: str) -> None:
    if count > limit:
        raise InputError(f"{what}: {count:,} is past the limit of {limit:,}; {advice}")
