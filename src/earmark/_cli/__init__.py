"""The `earmark` command, which parses its options, calls the library and prints.

The entry point is `app.main`. The commands are in `campaigns`, `decisions`, `experiments`, `demo`
and `warm_up`. Their docstrings and `help` texts are what `--help` shows. `logs` gives each
of them `--quiet` and `--verbose`, and `precompiling` compiles kernels on a second core during a
first run.

This package may import any other. Heavy imports stand inside functions, so that `--help` is quick
and `process.configure` runs before NumPy is imported.
"""
