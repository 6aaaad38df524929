"""The records that pass between a constraint and the solver: its rows, and their prices."""

from typing import NamedTuple, Protocol

from earmark._campaign.data.pairs.sums import Sum
from earmark._optimizer.problem.rows import NO_CHAIN, PLAIN
from earmark._runtime.arrays import Floats, Ints

# As a `RowBlock.shared_key`, this says that a row has a limit of its own.
NO_SHARED_KEY = -1


class RowBlock(NamedTuple):
    """Rows of the linear program, each on one or two totals, in the user's units.

    Each row is `first_coefficient * first + second_coefficient * second <= rhs`. Every field has an
    entry for each row, or is one number that stands for all rows.

    Attributes:
        first_total: The number of the first total, from `TotalsLookup.index`.
        second_total: The number of the second total. In a row on one total, its coefficient is 0.
        item: What the row is about, in its own rule's numbering.
        role: Whether the row is plain, or the lower or the upper row of a segment in a chain.
        chain: The number of the row's chain, which stands for many pairs of segments.
            kinds/similarity/constraint.py explains chains.
        row_scale: The user's units in one unit of the scaled row. By default it follows from the
            terms.
        shared_key: A number for the key that sets this row's limit along with others', such as a
            gap.
    """

    first_total: Ints
    first_coefficient: Floats
    second_total: Ints
    second_coefficient: Floats
    rhs: Floats
    item: Ints
    role: Ints | int = PLAIN
    chain: Ints | int = NO_CHAIN
    row_scale: Floats | None = None
    shared_key: Ints | int = NO_SHARED_KEY


class TotalsLookup(Protocol):
    """What a constraint may ask about the totals that the solver keeps."""

    def index(self, of: Sum) -> Ints:
        """Return the number of each of a sum's totals, as segments x slots."""

    def typical(self, of: Sum) -> Floats:
        """Return what a typical customer adds to each total, as segments x slots."""

    def never_negative(self, of: Sum) -> bool: ...


class RowPrices(NamedTuple):
    """The rows of one rule that have a price. A price is the profit for one of the user's units.

    Attributes:
        item: The item of each plain row with a price.
        price: The price of each of those rows.
        lower_item: The item of the lower row of each priced comparison. The prices of a chain's
            rows are split among comparisons of a lower with an upper row.
        upper_item: The item of the upper row of each of those comparisons.
        comparison_price: The price of each of those comparisons.
    """

    item: Ints
    price: Floats
    lower_item: Ints
    upper_item: Ints
    comparison_price: Floats


class LagrangianTerm(NamedTuple):
    """A rule's term in the Lagrangian: the sum of the `constants`, less each sum at its prices.

    Attributes:
        sum_prices: Each sum with its prices, as segments x slots.
        constants: Each row's right-hand side times its price.
    """

    sum_prices: list[tuple[Sum, Floats]]
    constants: Floats
