"""Describe the actions, and match the tables of earlier and locked contacts to them.

The entry points are `catalog.catalog_actions` and `locks.match_locks`. For the history,
`contact_types` finds its distinct rows, `history_labels` writes those as the catalog does,
`strangers` checks the rows about other people, and `history` holds the result.

Within `_campaign`, this folder imports only `data.customers`.
"""
