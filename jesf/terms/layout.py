"""Which columns and parameters belong to which term.

    effects     [ each dense term's columns (N) | X (K) | J blocks of M columns (Q) ]
    variances   [ each dense term's columns (N) | the same blocks (Q) ]
    a block     [ each nested term's columns | the level's intercept ]
    θ           [ each term's prior (B) ]

The blocks are the levels of the absorbed factor. A term that is *nested* in it has columns of its
own at each level, and a level that has fewer than another leaves some empty. The first term is the
spatial one, or stands in its place.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from jesf.basis.record import Basis
from jesf.core.priors import PowerInBlocks, Prior
from jesf.inputs.rows import Rows
from jesf.inputs.tables.values import on_host
from jesf.passes.features import Features, Level, Recipe
from jesf.terms.absent import Absent
from jesf.terms.autoregressive import Lag
from jesf.terms.base import Setting, Term
from jesf.terms.factor import RandomIntercepts
from jesf.terms.levels import Blocks

NO_TERM = -1


@dataclass(frozen=True, eq=False)
class Layout:
    setting: Setting
    basis: Basis
    terms: tuple[Term, ...]
    absorbed: int | None = None  # the absorbed factor's number among the terms

    def absorbing(self) -> "Layout":
        """A copy that absorbs the samples or replicates, or else the factor with most levels."""

        def claim(number: int) -> tuple[bool, int]:
            return isinstance(self.terms[number], Blocks), self.recipes[number].n_columns

        return replace(self, absorbed=max(reversed(self.factors), key=claim, default=None))

    def without(self, number: int) -> "Layout":
        stand_in = () if number else (Absent(self.setting, "absent"),)
        terms = *self.terms[:number], *stand_in, *self.terms[number + 1 :]
        layout = Layout(self.setting, self.basis, terms)
        return layout if self.absorbed is None else layout.absorbing()

    @property
    def factors(self) -> Sequence[int]:
        """The terms that have levels."""
        return [k for k, term in enumerate(self.terms) if isinstance(term, RandomIntercepts)]

    @property
    def nested(self) -> list[int]:
        return [k for k, term in enumerate(self.terms) if term.is_nested]

    @property
    def in_blocks(self) -> list[int]:
        """The terms of a block, in its order."""
        return [] if self.absorbed is None else [*self.nested, self.absorbed]

    @property
    def _dense(self) -> list[int]:
        in_blocks = self.in_blocks
        return [number for number in range(len(self.terms)) if number not in in_blocks]

    @cached_property
    def _of_levels(self) -> list[dict[int, Recipe]]:
        """For each level, the recipes of the nested terms. A sample with no field has none."""
        if not self.nested:
            return []
        bases = self.basis._of_levels(len(self.setting.labels.groups[-1].levels))
        known: dict[Basis | None, dict[int, Recipe]] = {None: {}}
        for basis in filter(None, set(bases)):
            vectors = basis._recipe(defer=False)
            known[basis] = {number: self.terms[number].recipe(vectors) for number in self.nested}
        return [known[basis] for basis in bases]

    @cached_property
    def recipes(self) -> tuple[Recipe, ...]:
        """Each term's recipe. A nested term's has the spectra of all levels, concatenated."""
        vectors = self.basis._recipe(defer=False)

        def recipe(number: int) -> Recipe:
            level_recipes = [recipes[number] for recipes in self._of_levels if number in recipes]
            if not level_recipes:
                return self.terms[number].recipe(vectors)
            return replace(
                level_recipes[0], spectrum=np.concatenate([part.spectrum for part in level_recipes])
            )

        return tuple(map(recipe, range(len(self.terms))))

    @cached_property
    def _block_owners(self) -> np.ndarray:
        """(J, M) the term of each absorbed column."""
        if self.absorbed is None:
            return np.zeros((0, 1), int)
        parts = []
        for number in self.nested:
            counts = np.array(
                [recipes[number].n_columns if recipes else 0 for recipes in self._of_levels]
            )
            parts.append(np.where(np.arange(counts.max()) < counts[:, None], number, NO_TERM))
        intercepts = np.full((self.recipes[self.absorbed].n_columns, 1), self.absorbed)
        return np.hstack([*parts, intercepts])

    @property
    def priors(self) -> tuple[Prior, ...]:
        return tuple(
            PowerInBlocks(self.n_levels, self.block_size) if term.is_nested else term.prior
            for term in self.terms
        )

    @property
    def n_parameters_under_bic(self) -> np.ndarray:
        """(B,) how many parameters each term pays for under selection by BIC, or else zero."""
        return np.array([t.prior.n_parameters * t.is_selectable for t in self.terms])

    @cached_property
    def owners(self) -> np.ndarray:
        """(N + Q,) the term that each variance belongs to."""
        counts = [self.recipes[number].n_columns for number in self._dense]
        return np.append(np.repeat(np.array(self._dense, int), counts), self._block_owners)

    @cached_property
    def spectrum(self) -> np.ndarray:
        """(N + Q,) each random column's spectrum, scaled so that each term's largest is one."""
        spectrum = np.ones(len(self.owners))
        for number, recipe in enumerate(self.recipes):
            magnitudes = np.abs(recipe.spectrum)
            spectrum[self.owners == number] = magnitudes / magnitudes.max()
        return spectrum

    @property
    def n_random(self) -> int:
        return len(self.owners) - self.n_absorbed

    @property
    def n_terms(self) -> int:
        return len(self.setting.names)

    @property
    def n_dense(self) -> int:
        return self.n_random + self.n_terms

    @property
    def n_levels(self) -> int:
        return len(self._block_owners)

    @property
    def block_size(self) -> int:
        return int(self._block_owners.shape[1])

    @property
    def n_absorbed(self) -> int:
        return self._block_owners.size

    @property
    def n_effects(self) -> int:
        return self.n_dense + self.n_absorbed

    @property
    def n_centred(self) -> int:
        """The number of the spatial term's vectors among the dense columns."""
        return 0 if 0 in self.nested else self.basis.n_vectors

    @property
    def fixed(self) -> slice:
        """X's place among the effects."""
        return slice(self.n_random, self.n_dense)

    def variances_of(self, number: int) -> np.ndarray:
        """A term's places among the variances."""
        return np.flatnonzero(self.owners == number)

    def effects_of(self, number: int) -> np.ndarray:
        """A term's places among the effects."""
        places = self.variances_of(number)
        return places + self.n_terms if number in self.in_blocks else places

    def in_block(self, number: int, level: int) -> np.ndarray:
        """A term's places among the M columns of one level."""
        return np.flatnonzero(self._block_owners[level] == number)

    def spread(self, variances: np.ndarray) -> np.ndarray:
        """Expand variances (..., N + Q) to one for each effect. Those of X are infinite."""
        return np.asarray(np.insert(variances, [self.n_random] * self.n_terms, np.inf, axis=-1))

    @property
    def spatial_terms(self) -> Sequence[int]:
        return [k for k, term in enumerate(self.terms) if term.is_spatial]

    @property
    def on_vectors(self) -> Sequence[int]:
        """The terms that have a column for each vector."""
        return [k for k, recipe in enumerate(self.recipes) if recipe.carrier is not None]

    def carrier_at(self, number: int, rows: Rows) -> np.ndarray:
        """(n,) what a term's vectors are multiplied by: a covariate, or else one."""
        carrier = self.recipes[number].carrier
        if carrier is None:
            return np.ones(len(rows.keep))
        return np.asarray(self.setting.standard.apply(on_host(rows.x)) @ carrier[:-1] + carrier[-1])

    @property
    def has_lag(self) -> bool:
        return isinstance(self.terms[0], Lag)

    @property
    def lagged(self) -> np.ndarray:
        """(L, K) E'X for the columns of X that are lagged, and zeros for the others."""
        spatial = self.terms[0]
        if isinstance(spatial, Lag):
            return spatial.lagged
        return np.zeros((self.n_random, self.n_terms))

    def mean_slopes(self, reported: Mapping[str, np.ndarray]) -> np.ndarray | None:
        """`Term.mean_slopes` of the first term. The prior of any other has the mean zero."""
        if not self.terms:
            return None
        return self.terms[0].mean_slopes(self.spectrum[self.owners == 0], reported)

    def _levels(self, dense: Features, defer: bool) -> tuple[Level, ...]:
        bases = self.basis._of_levels(self.n_levels)
        known = dict[Basis | None, Level]()
        for level, basis in enumerate(bases):
            if basis not in known:
                vectors = dense.vectors if basis is None else basis._recipe(defer=defer)
                recipes = [self.terms[number].recipe(vectors) for number in self._of_levels[level]]
                places = np.flatnonzero(self._block_owners[level] != NO_TERM)
                level_features = Features(vectors, tuple(recipes), dense.standard)
                known[basis] = Level.of(dense, level_features, places, self.block_size)
        return tuple(known[basis] for basis in bases)

    def features(self, *, defer: bool) -> Features:
        """The model's columns, as a pass over the rows evaluates them.

        `defer` leaves the vectors' rotation until after the sums, where that is safe.
        """
        vectors = self.basis._recipe(defer=defer)
        recipes = tuple(self.terms[number].recipe(vectors) for number in self._dense)
        dense = Features(vectors, recipes, self.setting.standard)
        factor = None if self.absorbed is None else self.terms[self.absorbed]
        if not isinstance(factor, RandomIntercepts):
            return dense
        nested = self._levels(dense, defer) if self.nested else ()
        return replace(dense, read_levels=factor.levels, n_levels=self.n_levels, nested=nested)
