"""Seeded normal deviates for joint draws."""

import zlib
from dataclasses import dataclass

import numpy as np


def generator(seed: int, *names: object) -> np.random.Generator:
    """A random generator keyed by a seed and names. Other names give an independent stream."""
    keys = [zlib.crc32(str(name).encode(errors="replace")) for name in names]
    return np.random.default_rng([seed, *keys])


@dataclass(frozen=True)
class NormalDraws:
    """A source of standard normal deviates, for `n_draws` draws at once."""

    rng: np.random.Generator
    n_draws: int

    def __call__(self, count: int) -> np.ndarray:
        """Draw independent standard normals (count, n_draws)."""
        return self.rng.standard_normal((count, self.n_draws))

    def leading(self, count: int) -> np.ndarray:
        """Draw standard normals (count, n_draws) for the coefficients that all rows share."""
        return self(count)


class BalancedNormals(NormalDraws):
    """Moment-matched deviates, with which most of the sampling error of an average cancels."""

    def leading(self, count: int) -> np.ndarray:
        """Draw deviates whose mean square is exactly one in every direction, if draws suffice."""
        if count > self.n_draws:
            return self(count)
        axes, triangle = np.linalg.qr(self(count).T)
        return np.asarray(np.transpose(axes * np.sign(np.diag(triangle))) * self.n_draws**0.5)
