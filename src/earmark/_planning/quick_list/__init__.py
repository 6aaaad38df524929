"""Give a stopped run a list that keeps the rules, if one is easy to find.

Such a *quick list* comes from a heuristic, so it need not be near the optimum. The entry points are
in `after_stop`, and the method is in `search`.
"""
