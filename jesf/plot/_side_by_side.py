"""The maps of samples or replicates as panels of one picture, with one scale of colours."""

from math import ceil, sqrt

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from jesf.plot._canvas import PLAIN, short
from jesf.plot._places import Places

MARGIN = 0.2, 0.25  # of a panel's width and height; its title stands in the second
MAX_TITLES = 64
WIDER = 1.4  # the whole picture's width over its height


class SideBySide:
    def __init__(self, places: Places, points: np.ndarray) -> None:
        """`points` (n, 2) are the sites on a plane."""
        assert places.panels is not None
        levels, titles = places.panels
        is_shown = places.shown & np.isfinite(points).all(axis=1)
        present, self._panel = np.unique(
            np.where(is_shown, levels, levels[is_shown][0]), return_inverse=True
        )
        self._titles = [titles[level] if level >= 0 else "new" for level in present]
        by_panel = pd.DataFrame(np.where(is_shown[:, None], points, np.nan)).groupby(self._panel)
        low, high = by_panel.min().to_numpy(), by_panel.max().to_numpy()
        extent = (high - low).max(axis=0)
        self._extent = np.maximum(extent, extent.max() / 10 or 1)
        step = self._extent * (1 + np.array(MARGIN))
        n_rows = max(round(sqrt(len(present) * step[0] / step[1] / WIDER)), 1)
        row, column = np.divmod(np.arange(len(present)), ceil(len(present) / n_rows))
        self._middles = np.column_stack([column, -row]) * step
        moved = points + (self._middles - (low + high) / 2)[self._panel]
        self.places = Places(moved, False, (), shown=is_shown)

    def label(self, ax: Axes) -> None:
        ax.set(xticks=[], yticks=[])
        half = self._extent / 2
        ax.update_datalim([self._middles.max(axis=0) + half * (1, 1 + 2 * MARGIN[1])])
        ax.autoscale_view()
        size = "small" if len(self._titles) <= 12 else "xx-small"
        for (x, y), title in zip(self._middles, self._titles, strict=True):
            if len(self._titles) <= MAX_TITLES:
                style = {"ha": "center", "va": "bottom", "fontsize": size}
                ax.text(x, y + 1.08 * half[1], short(title, 24), style, **PLAIN)
