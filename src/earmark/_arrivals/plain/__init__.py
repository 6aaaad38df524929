"""Reading one customer from plain Python values, quickly and without Polars.

A web server's forked worker cannot use Polars. So all that needs it is done once, when a reader is
built. A value gets the meaning that it has in a table. One that only a whole column could settle,
such as "1,5" or "03/04/2027", is refused. Tests hold this reader to the decisions for tables.
"""
