"""What every other package uses. This package imports nothing else from Earmark.

- Running: `control` has the time limit and Ctrl-C. `engines` runs a function on every shard. `jit`
  compiles loops. `helper_process` calls a function in another interpreter, by which `processes`
  keeps Earmark usable after a fork. `machine` counts cores and memory.
- Telling the user: `errors`, `diagnostics` (warnings and deferred errors), `progress` (the log and
  the display) and `formatting`.
- Checking input: `validation` has the base of the campaign's models, and `limits` the sizes.
- Arithmetic: `arrays`, `tolerances`, `hashing`, `graphs` and `accumulator`.
"""
