"""Private: checks of scalar options, and the wording that all messages share."""

import os
import sys
import warnings
from collections.abc import Collection, Iterable, Mapping, Sequence
from numbers import Integral, Real
from pathlib import Path

import numpy as np

PACKAGE = f"{Path(__file__).parent}{os.sep}"


class JesfWarning(UserWarning):
    """The category of every warning that jesf gives about the data or a fit."""


def frames_to_caller() -> int:
    """The number of stack frames from the calling function up to the user's code."""
    count = 0
    frame = sys._getframe(1)
    while frame.f_back and frame.f_code.co_filename.startswith(PACKAGE):
        count = count + 1
        frame = frame.f_back
    return count


def warn(message: str) -> None:
    """Warn, pointing at the caller's line however deep in the package we are."""
    warnings.warn(message, JesfWarning, stacklevel=frames_to_caller() + 1)


def warn_of_ignored(idle: Mapping[str, bool]) -> None:
    """Warn of arguments that have no effect. `idle` maps each reason to whether it holds."""
    if reasons := [reason for reason, holds in idle.items() if holds]:
        warn(f"Ignored: {'; '.join(reasons)}.")


def listed(items: Iterable[object], limit: int = 6) -> str:
    """Format the first `limit` items for a message, with a count of the rest."""
    shown = [repr(item.item() if isinstance(item, np.generic) else item) for item in items]
    remainder = f" and {len(shown) - limit:,} more" if len(shown) > limit else ""
    return ", ".join(shown[:limit]) + remainder


def counted(count: int | np.integer, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def check_choice(name: str, value: object, allowed: Collection[object]) -> None:
    plain = value.item() if isinstance(value, np.generic) else value
    if not any(isinstance(plain, type(choice)) and plain == choice for choice in allowed):
        raise ValueError(f"{name} must be one of {listed(allowed, 20)}; got {value!r}.")


def check_count(name: str, value: object, least: int = 1) -> None:
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise TypeError(f"{name} must be a whole number; got {value!r}.")
    if int(value) < least:
        raise ValueError(f"{name} must be at least {least}; got {value}.")


def check_between(
    name: str, value: object, low: float, high: float, *, closed: bool = False
) -> None:
    """Require low < value < high; `closed` allows low itself."""
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(f"{name} must be a number; got {value!r}.")
    if not (low < float(value) < high or (closed and value == low)):
        upper = "finite" if high == np.inf else f"below {high:g}"
        lower = "at least" if closed else "above"
        raise ValueError(f"{name} must be {lower} {low:g} and {upper}; got {value}.")


def number(value: float) -> str:
    """Format a number for a summary, with at least four significant digits. NaN is a dash."""
    if np.isnan(value):
        return "-"
    return f"{value:,.0f}" if 1e4 <= abs(value) < 1e12 else f"{value:#.4g}".rstrip(".")


def p_value(value: float) -> str:
    return "-" if np.isnan(value) else "<0.001" if value < 0.001 else f"{value:.3f}"


def which(responses: Sequence[object], flagged: np.ndarray) -> str:
    """Describe the flagged responses for a message: how many, and the first few names."""
    names = listed((responses[position] for position in np.flatnonzero(flagged).tolist()), 3)
    if len(responses) == 1:
        return names
    return f"{flagged.sum():,} of {counted(len(responses), 'response')} ({names})"
