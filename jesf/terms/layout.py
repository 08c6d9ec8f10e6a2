"""Which columns and parameters belong to which term.

    effects     [ each dense term's columns (N) | X (K) | the absorbed term's levels (Q) ]
    variances   [ each dense term's columns (N) | the absorbed term's one ]
    θ           [ each term's prior (B) ]

The first term is the spatial one, or stands in its place.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from jesf.basis.record import Basis
from jesf.core.priors import Prior
from jesf.passes.features import Features, Recipe
from jesf.terms.absent import Absent
from jesf.terms.autoregressive import Lag
from jesf.terms.base import Setting, Term
from jesf.terms.factor import Factor


@dataclass(frozen=True, eq=False)
class Layout:
    setting: Setting
    basis: Basis
    terms: tuple[Term, ...]
    absorbed: int | None = None  # that term's number

    def absorbing(self) -> "Layout":
        """With the factor that has most levels absorbed."""
        largest = max(reversed(self.factors), key=lambda k: self.recipes[k].n_columns, default=None)
        return Layout(self.setting, self.basis, self.terms, largest)

    def without(self, number: int) -> "Layout":
        stand_in = () if number else (Absent(self.setting, "absent"),)
        terms = *self.terms[:number], *stand_in, *self.terms[number + 1 :]
        layout = Layout(self.setting, self.basis, terms)
        return layout if self.absorbed is None else layout.absorbing()

    @property
    def factors(self) -> Sequence[int]:
        """The terms that have levels."""
        return [k for k, term in enumerate(self.terms) if isinstance(term, Factor)]

    @cached_property
    def recipes(self) -> tuple[Recipe, ...]:
        vectors = self.basis._recipe(defer=False)
        return tuple(term.recipe(vectors) for term in self.terms)

    @property
    def priors(self) -> tuple[Prior, ...]:
        return tuple(term.prior for term in self.terms)

    @property
    def parameters_at_stake(self) -> np.ndarray:
        """(B,) those that a term must earn, or be left out."""
        return np.array([t.prior.n_parameters * t.must_earn_its_place for t in self.terms])

    @property
    def _dense(self) -> list[int]:
        return [number for number in range(len(self.terms)) if number != self.absorbed]

    @cached_property
    def owners(self) -> np.ndarray:
        """(N + 1,) the term that each variance belongs to; -1 if none is absorbed."""
        dense = np.repeat(self._dense, [self.recipes[k].n_columns for k in self._dense])
        return np.append(dense, -1 if self.absorbed is None else self.absorbed)

    @property
    def spectrum(self) -> np.ndarray:
        """(N + 1,) with each term's largest value at one."""
        spectra = (np.abs(self.recipes[number].spectrum) for number in self._dense)
        return np.concatenate([*(spectrum / spectrum.max() for spectrum in spectra), [1.0]])

    @property
    def n_random(self) -> int:
        return len(self.owners) - 1

    @property
    def n_terms(self) -> int:
        return len(self.setting.names)

    @property
    def n_dense(self) -> int:
        return self.n_random + self.n_terms

    @property
    def n_levels(self) -> int:
        return 0 if self.absorbed is None else self.recipes[self.absorbed].n_columns

    @property
    def fixed(self) -> slice:
        """X's place among the effects."""
        return slice(self.n_random, self.n_dense)

    def effects_of(self, number: int) -> np.ndarray:
        """A term's places among the effects."""
        if number == self.absorbed:
            return self.n_dense + np.arange(self.n_levels)
        return np.flatnonzero(self.owners == number)

    def variances_of(self, number: int) -> np.ndarray:
        """For each column of a term, its place among the variances."""
        return self.effects_of(number).clip(max=self.n_random)

    def spread(self, variances: np.ndarray) -> np.ndarray:
        """From (..., N + 1) to one for each effect. Those of X are infinite."""
        places = np.minimum(np.arange(self.n_dense + self.n_levels), self.n_random)
        of_effects = variances[..., places]
        of_effects[..., self.fixed] = np.inf
        return of_effects

    @property
    def spatial_terms(self) -> Sequence[int]:
        return [k for k, term in enumerate(self.terms) if term.is_spatial]

    @property
    def on_vectors(self) -> Sequence[int]:
        """The terms that have a column for each vector."""
        return [k for k, recipe in enumerate(self.recipes) if recipe.carrier is not None]

    @property
    def lagged(self) -> np.ndarray | None:
        """(L, K) E'X, in a lag model."""
        return self.terms[0].lagged if isinstance(self.terms[0], Lag) else None

    def lag_factors(self, rho: np.ndarray) -> np.ndarray:
        """(R, L) g, the share of each vector's part of X that the lag adds again."""
        reach = np.outer(rho, self.spectrum[self.effects_of(0)])
        return np.asarray(reach / (1 - reach))

    def features(self, *, defer: bool) -> Features:
        """`defer` leaves the vectors' rotation until after the sums, where that is safe."""
        vectors, standard = self.basis._recipe(defer=defer), self.setting.standard
        recipes = tuple(self.terms[number].recipe(vectors) for number in self._dense)
        absorbed = None if self.absorbed is None else self.terms[self.absorbed]
        if not isinstance(absorbed, Factor):
            return Features(vectors, recipes, standard)
        return Features(vectors, recipes, standard, absorbed.levels, self.n_levels)
