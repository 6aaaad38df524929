"""The Newton phase: a primal-dual interior-point method on the smoothed dual function.

`path_following.estimate_duals` and `improving_estimates` are the entry points. The dense rows of a
soft all-pairs rule stay out of the barrier, and go to `coordinate_descent`. This package imports
from `pricing`, `plans`, `problem` and `settings`.
"""
