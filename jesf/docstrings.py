"""Private: one description of an argument for all functions that take it."""

import inspect
import re
from collections.abc import Callable
from textwrap import indent
from typing import TypeVar

Function = TypeVar("Function", bound=Callable[..., object])
SECTION = re.compile(r"^Args:.*\n((?: {4}.*\n)+)", re.MULTILINE)
ENTRY = re.compile(r"^ {4}\*?(\w+): .*\n(?: {8}.*\n)*", re.MULTILINE)


def described_arguments(function: object) -> dict[str, str]:
    """Each entry of the docstring's sections `Args:`, with its indentation."""
    entries = "".join(SECTION.findall(f"{inspect.getdoc(function)}\n"))
    return {entry[1]: entry[0] for entry in ENTRY.finditer(entries)}


def arguments_as_in(*sources: object) -> Callable[[Function], Function]:
    """Describes the arguments that a docstring lacks, as the first source that has them does."""

    def complete(function: Function) -> Function:
        text = inspect.getdoc(function)
        if text is None:  # as under python -OO
            return function
        known: dict[str, str] = {}
        for source in reversed(sources):
            known |= described_arguments(source)
        described = described_arguments(function)
        names = (name for name in inspect.signature(function).parameters if name not in described)
        added = "".join(known.get(name, "") for name in names)
        end = re.search(r"^\n(Returns|Attributes):", text, re.MULTILINE)
        assert end is not None, "The docstring must say what is returned."
        heading = "" if described else "\nArgs:\n"
        completed = text[: end.start()] + heading + added + text[end.start() :]
        function.__doc__ = indent(completed, "    ").lstrip()
        return function

    return complete
