"""The tuning constants for finding prices, and what each rule costs."""

from dataclasses import dataclass, field

from earmark._optimizer.settings.sensitivity import SensitivitySettings


@dataclass(frozen=True)
class PriceSettings:
    """How the prices to report and to store are found."""

    sensitivity: SensitivitySettings = field(default_factory=SensitivitySettings)

    # At most this many rules get a solve that measures what loosening them earns.
    max_loosening_solves: int = 10
    # In the stored prices, a typical score of an earlier objective is worth this many typical
    # scores of the next.
    big_m: float = 1e6
    # The product of those weights is limited, so that the last objective keeps some digits.
    max_total_big_m: float = 1e10


@dataclass(frozen=True)
class RepricingSettings:
    """How accurately a sample is solved again without a rule, starting from the optimal duals."""

    # Up to these sizes, column generation straight from the campaign's duals is quicker than
    # Newton's method. It treats those duals as an estimate with the smoothing `warm_smoothing`.
    few_pairs: int = 50_000
    few_rows: int = 1000
    warm_smoothing: float = 0.1
    # For a gain above this share of the objective, Newton's duals are accurate enough.
    large_gain: float = 0.003
    # A smoothing `s` overstates the gain by up to about `s**2` for each customer. Newton's steps
    # end once that is under the share `max_smoothing_error` of the gain, and the last step has
    # changed the gain by less than the share `little_progress` of it.
    max_smoothing_error: float = 0.25
    little_progress: float = 0.05
    small_smoothing: float = 0.15  # above this, the gain is not worth a pass to measure it
    max_steps: int = 20  # on a sample, once the smoothing is small
    # Column generation gets the share `tolerance` of the gain as its tolerance, and aims at a tenth
    # of that. It runs again if the gain falls under the share `far_below` of its last estimate.
    tolerance: float = 0.8
    far_below: float = 0.25
    # On a sample, column generation ends after this many rounds. Any duals bound the gain.
    max_rounds: int = 10


@dataclass(frozen=True)
class RuleCostSettings:
    """How the gain from removing each rule is found.

    *Work* is counted in pairs solved.
    """

    repricing: RepricingSettings = RepricingSettings()

    # The work is this share of the campaign's own solve. But `min_work` is always allowed, as it
    # takes less time than starting the command. That allowance shrinks in proportion if the
    # campaign took more than `easy_iterations`.
    work_share: float = 0.1
    min_work: int = 400_000
    easy_iterations: int = 12
    work_per_solve: int = 5000  # the fixed overhead of a solve of any size
    work_per_pair_in_plans: float = 2.5
    # With more pairs per unit than this, each pair of a plan takes many times as long to solve. The
    # campaign then gets neither `min_work` nor `min_solves`.
    long_plan_pairs: int = 100
    # The number of rules whose removal gets a solve of its own lies in this range.
    min_solves: int = 4
    max_solves: int = 24
    # But it falls as low as 1 where `min_solves` would take more than `min_work`, and more than
    # this share of the campaign's own solve. A row counts as `work_per_row` pairs in that test.
    max_work_share: float = 0.5
    work_per_row: float = 0.2
    # A sample says little about a gain under this share of the objective, so it gets no solve.
    min_gain_for_solve: float = 1e-3

    # A sample of this many pairs has an error of a few percent, so a larger one is of little use.
    max_sample_pairs: int = 100_000
    min_sample_units: int = 200
    # The sample has at least this many pairs for each row or else for each total, and for each rule
    # with a dual. With fewer, chance differences between segments would be mistaken for a cost.
    min_pairs_per_row: int = 35
    min_pairs_per_total: int = 120
    min_pairs_per_rule: int = 500
    # The cost of a rule within a unit varies widely between units. To bound it takes only one
    # pass, so those bounds use a sample that is this many times as large. So do groups, of which a
    # sample holds few.
    bound_sample_factor: int = 4

    # A search over launches takes many solves. It is repeated without each rule only if the number
    # of launches, and the number of pairs, are within these limits when multiplied by the number of
    # rules.
    max_launches_searched: int = 200
    max_pairs_searched: int = 60_000
    # With more pairs, the search runs on a sample of at least this many pairs, to this tolerance.
    min_pairs_searched: int = 15_000
    sample_tolerance: float = 1e-3
    max_launch_trials: int = 30  # a search that needs more choices than this is given up

    # In `compare`, a solve without a rule starts from the campaign's optimum if reduced profits are
    # likely to move by less than this many typical profits. Otherwise a cold start is as quick.
    max_warm_smoothing: float = 0.1

    # Under a time limit, the work ends when it has used this share of the time that was left.
    max_share_of_time_left: float = 0.5
