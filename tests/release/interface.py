"""The public names with their arguments, and the command's flags."""

import contextlib
import inspect
import io
import re

import jesf
from jesf.cli.commands import main

MODULES = (jesf, jesf.core, jesf.datasets, jesf.plot, jesf.sklearn)
COMMANDS = ("fit", "predict", "info", "report")


def parameters(function):
    """Each as (name, position or None, default or None)."""
    return [
        [
            parameter.name,
            None if parameter.kind == parameter.KEYWORD_ONLY else position,
            None if parameter.default is parameter.empty else _shown(parameter.default),
        ]
        for position, parameter in enumerate(inspect.signature(function).parameters.values())
    ]


def _shown(default):
    return getattr(default, "__name__", repr(default))


def public_names():
    """With the parameters of those that a user calls."""
    found = {}
    for module in MODULES:
        for name in module.__all__:
            value = getattr(module, name)
            called = inspect.isfunction(value) or module is jesf.sklearn
            found[f"{module.__name__}.{name}"] = parameters(value) if called else []
    for kind in (jesf.Fit, jesf.Basis):
        for name, value in inspect.getmembers(kind):
            if not name.startswith("_"):
                own = parameters(value) if inspect.isfunction(value) else []
                found[f"jesf.{kind.__name__}.{name}"] = own
    return found


def flags(command):
    with contextlib.redirect_stdout(io.StringIO()) as output, contextlib.suppress(SystemExit):
        main([command, "--help"])
    return sorted(set(re.findall(r"(?<=[\[ ])--[a-z][a-z-]*[a-z]", output.getvalue())))
