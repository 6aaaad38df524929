"""Write a command's log to standard error, and give every command `--quiet` and `--verbose`."""

import functools
import inspect
import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Annotated, Any

from typer import Option

from earmark._runtime import progress

_QUIET_SECONDS = 10  # Output to a file or a pipe has no log lines until a job is this old.
_FORMAT = logging.Formatter("%(asctime)s %(message)s", datefmt="%Y-%m-%d %H:%M:%S")
_FLAGS = {
    "quiet": Annotated[bool, Option("--quiet", help="Show no progress.")],
    "verbose": Annotated[bool, Option("--verbose", help="Log every step.")],
}


def with_log_flags(command: Callable[..., int | None]) -> Callable[..., int | None]:
    """Add the two flags to a command. Typer finds them in the signature."""

    @functools.wraps(command)
    def run(*args: Any, quiet: bool, verbose: bool, **options: Any) -> int | None:
        with _logging_to_stderr(quiet, verbose):
            return command(*args, **options)

    signature = inspect.signature(command)
    flags = [
        inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=False, annotation=option)
        for name, option in _FLAGS.items()
    ]
    vars(run)["__signature__"] = signature.replace(
        parameters=[*signature.parameters.values(), *flags]
    )
    return run


@contextmanager
def _logging_to_stderr(quiet: bool, verbose: bool) -> Iterator[None]:
    handler = logging.StreamHandler()
    handler.setFormatter(_FORMAT)
    level_before = progress.LOGGER.level
    if quiet:
        progress.LOGGER.setLevel(logging.WARNING)
    elif verbose:
        progress.LOGGER.setLevel(logging.DEBUG)
    elif not progress.is_terminal():  # A terminal gets the display instead.
        progress.LOGGER.setLevel(logging.INFO)
        handler.addFilter(lambda record: vars(record)["job_seconds"] >= _QUIET_SECONDS)
    progress.LOGGER.addHandler(handler)
    try:
        yield
    finally:
        progress.LOGGER.removeHandler(handler)
        progress.LOGGER.setLevel(level_before)
