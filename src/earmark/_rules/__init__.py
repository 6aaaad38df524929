"""One home for each kind of rule: its keys, its rows, its recheck and its words."""
