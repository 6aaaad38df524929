"""Choose launches by Benders decomposition (Benders, Numerische Mathematik 4, 1962).

The launches are the 0/1 variables of a small *master* problem. With a *choice* of launches fixed,
the *subproblem* is an ordinary campaign, and one solve of it is a *trial*. The subproblem's duals
give optimality cuts, which bound the profit of every choice. Its Farkas rays give feasibility cuts.

The entry points are in `policy`, `assignment`, `fallback` and `clashes`. The other modules are:

- `search`: the main loop, which picks the next choice by swaps or from the master.
- `effort`: how the search's tolerance loosens as its work grows.
- `master` and `enumeration`: holding the cuts, and finding the best choice under them.
- `relaxation`: cutting the master's LP relaxation, and improving the duals.
- `cuts`, `own_duals` and `covers`: turning duals, rays and infeasible units into cuts.

The cuts themselves are part of the proof, so `verify.benders_cuts` computes them. This folder may
import `rounding` and the folders below it.
"""
