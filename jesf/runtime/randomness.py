"""Seeded normal deviates for joint draws."""

import zlib
from dataclasses import dataclass

import numpy as np


def generator(seed: int, *names: object) -> np.random.Generator:
    """Other names give an independent stream from the same seed."""
    keys = [zlib.crc32(str(name).encode(errors="replace")) for name in names]
    return np.random.default_rng([seed, *keys])


@dataclass(frozen=True)
class NormalDraws:
    """For `n_draws` draws at once."""

    rng: np.random.Generator
    n_draws: int

    def __call__(self, count: int) -> np.ndarray:
        """(count, n_draws) independent and standard."""
        return self.rng.standard_normal((count, self.n_draws))

    def leading(self, count: int) -> np.ndarray:
        """The same, for the coefficients that all rows share."""
        return self(count)


class BalancedNormals(NormalDraws):
    """For averages over the draws, in which most of the sampling error then cancels."""

    def leading(self, count: int) -> np.ndarray:
        """With a mean square of exactly one in every direction, if there are enough draws."""
        if count > self.n_draws:
            return self(count)
        axes, triangle = np.linalg.qr(self(count).T)
        return np.asarray(np.transpose(axes * np.sign(np.diag(triangle))) * self.n_draws**0.5)
