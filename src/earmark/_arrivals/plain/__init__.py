"""Reading one customer from plain Python values, quickly and without Polars.

It takes what is beyond doubt. Anything else raises `NeedsTables`, and the tables' reader settles,
warns or refuses. A test holds the two readers to the same decisions.
"""
