"""The optimizer takes a `Problem` made of arrays, and returns a `Solution` made of arrays.

It knows no file, name or campaign, and imports only from `_runtime`. It gives no verdict either:
only the verifier in `_planning` calls an answer optimal or infeasible.

These are the entry points. The first three take their tuning from `settings.OptimizerSettings`.

- `solver.solve` is the default method: `newton` estimates the duals, and `column_generation` goes
  from that estimate to an optimal policy. `solver.polish` is a second try after a failed check.
- `pdlp.restarted_pdhg.solve` and `direct.solve` are the alternatives: a first-order method, and
  HiGHS on the whole linear program.
- `feasibility.phase_one` decides whether rows can hold together, and finds their least violation.
- `optimal_face.WeightedProblem` maximizes a further objective among the optima of earlier ones.
- `tie_breaking.break_ties` chooses among equally good policies.
- `sensitivity` finds what loosening a row really earns.
- `warm_start.RelaxationStarts` shortens the solve of a problem from which some rows were removed.

The entry points build on `problem` (the data), `pricing` (each unit's best choice at given duals),
`plans` (that choice under rules within a unit) and `highs` (explicit linear and integer programs).

To read the code, start with `problem.problem` and `problem.shard`, which define the problem and its
terms, and then follow `solver.solve`. docs/method.md has a glossary and describes the methods.
"""
