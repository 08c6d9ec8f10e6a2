"""What the plots share. Labels come from users' data, so none is parsed as TeX."""

from collections.abc import Hashable
from typing import TypedDict

from matplotlib.axes import Axes
from matplotlib.figure import FigureBase

from jesf.results.fit import Fit


class TextOptions(TypedDict):
    parse_math: bool
    usetex: bool


PLAIN = TextOptions(parse_math=False, usetex=False)


def axes(ax: Axes | None) -> Axes:
    if ax is not None:
        return ax
    from matplotlib import pyplot

    return pyplot.subplots(layout="constrained")[1]


def canvas(
    figure: FigureBase | None, width: float, height: float, layout: str = "constrained"
) -> FigureBase:
    """The given figure, or a new one of that size in inches."""
    if figure is not None:
        return figure
    from matplotlib import pyplot

    return pyplot.figure(figsize=(width, height), layout=layout)


def single(fit: Fit) -> Fit:
    """The fit of the only response. A fit of several is refused."""
    if len(fit) != 1:
        raise ValueError(
            f"This plot shows one response, and the fit has {len(fit)}: pass fit[name]."
        )
    return next(iter(fit))


def short(name: Hashable, width: int = 36) -> str:
    """Shorten a name to `width` by cutting its middle, as names often differ only at their ends."""
    parts = name if isinstance(name, tuple) else (name,)
    text = ", ".join(str(part).removesuffix(" 00:00:00") for part in parts)
    half = (width - 1) // 2
    return text if len(text) <= width else f"{text[:half]}…{text[-half:]}"
