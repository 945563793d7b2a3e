"""Check the options that belong to one method."""

from collections.abc import Mapping
from typing import Any

from otexact.errors import InvalidInputError


def choice(name: str, given: Any, choices: Mapping[str, Any]) -> Any:
    if not isinstance(given, str) or given not in choices:
        raise InvalidInputError(
            f"unknown {name} {given!r}; the choices are {', '.join(map(repr, choices))}"
        )
    return choices[given]
