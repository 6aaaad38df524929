"""The reference method: the whole LP, handed to HiGHS."""

from earmark._base.control import Control
from earmark._base.errors import SolverError
from earmark._problem.highs import optimize
from earmark._problem.problem import Problem
from earmark._problem.shard import from_probabilities
from earmark._problem.whole import by_shard, write_out
from earmark._solvers.default import exchange
from earmark._solvers.solution import Solution


def solve(problem: Problem, tolerance: float, control: Control) -> Solution:
    control.say("solving the whole LP in HiGHS")
    program = control.run(lambda: write_out(problem))
    tight = max(min(tolerance / 100, 1e-7), 1e-10)  # the range that HiGHS takes
    answer = optimize(
        program, control, primal_feasibility_tolerance=tight, dual_feasibility_tolerance=tight
    )
    if answer.optimal and answer.x is not None:
        with control.finishing():
            policy = problem.shards.keep(from_probabilities, by_shard(problem, answer.x))
        return Solution(
            policy, problem.rows.valid(answer.prices[: len(problem.rows)]), iterations=1
        )
    # HiGHS's word is no proof, and after presolve it has no ray to give.
    proof = exchange.solve(problem, tolerance, control)
    if proof.ray is None and not control.stopped_by:
        raise SolverError("HiGHS failed on the whole LP; try the default method")
    return Solution(ray=proof.ray, iterations=1)
