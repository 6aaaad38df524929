"""Calling one of our functions in a fresh interpreter.

A process pool would import the user's main module first, and die noisily at Ctrl-C.
"""

import sys
from collections.abc import Callable


def command_to_call(function: Callable[..., None], *flags: bool) -> list[str]:
    """With `-P`, no file in the user's folder can shadow a library."""
    name = function.__name__
    script = f"from {function.__module__} import {name}; {name}(*{flags!r})"
    return [sys.executable, "-P", "-c", script]
