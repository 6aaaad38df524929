"""Synthetic campaigns and experiments, for the demo, the tests and the benchmarks.

`club.write_club` and `experiment.simulate` are shaped like the private data of "the paper": Lu,
Simester and Zhu, "Optimizing Scalable Targeted Marketing Policies with Constraints" (2023).
`calendars` writes campaigns with a catalog, and `small` makes one for compiling the kernels.

This package imports only from `_runtime`, except that `small` uses the public interface.
"""
