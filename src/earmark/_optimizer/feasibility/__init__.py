"""Decide whether rows can hold together, and find their least violation, without any profit.

`phase_one.PhaseOne` answers both questions by column generation on aggregated units. `columns`
makes its columns, and turns their shares back into a policy.
"""
