"""Give a stopped run a list that keeps the rules, if one is easy to find.

The entry points are in `after_stop`, and the method is in `search`.
"""
