"""How rows become columns on a device, and how sums of those become the model's.

A pass *evaluates* W columns: each recipe's, then X in standard form, then ones. The *model* has
P: each recipe's, rotated and centred, then X. The map between them is linear, so it can wait
until after the sums, where it costs nothing for each row.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jesf.inputs.roles.covariates import NO_TERMS, Standard
from jesf.inputs.rows import Rows
from jesf.inputs.tables.columns import Matrix

Constants = tuple[np.ndarray, ...]
RowReader = Callable[[Rows], np.ndarray]


class Block(NamedTuple):
    """Some rows, on a device."""

    sites: Array  # as `Vectors.locate` gives them
    x: Array
    roots: Array  # (..., 1) of the weights
    values: tuple[Array | None, ...]  # what each recipe reads
    levels: Array | None  # (..., 1) of the absorbed factor


class RecipeInputs(NamedTuple):
    """What a recipe makes its columns from."""

    vectors: Array  # (n, Vectors.width)
    x: Array  # (n, K) in standard form
    values: Array  # (n, d) what it reads from the rows
    constants: tuple[Array, ...]


@dataclass(frozen=True)
class Vectors:
    """A basis's L vectors: evaluate(constants, locate(sites)) @ rotation."""

    eigenvalues: np.ndarray  # (L,)
    locate: Callable[[Matrix], Matrix]  # in float64, before any cast
    evaluate: Callable[[tuple[Array, ...], Array], Array]
    constants: Constants
    width: int
    rotation: np.ndarray | None = None  # (width, L); None takes the first L
    n_scratch: int = 0  # other values that `evaluate` holds for a row, as its kernel at the knots


def _no_sites(sites: Matrix) -> np.ndarray:
    return np.zeros((sites.shape[0], 0))


def as_located(constants: tuple[Array, ...], vectors: Array) -> Array:
    return vectors


NO_VECTORS = Vectors(np.zeros(0), _no_sites, as_located, (), 0)


@dataclass(frozen=True)
class Recipe:
    """The columns of one term: evaluate(given) @ rotation."""

    # Keys the compiled programs: a function of a module, or a frozen dataclass.
    evaluate: Callable[[RecipeInputs], Array]
    spectrum: np.ndarray  # for each column, what its prior needs to know; by default ones
    constants: Constants = ()
    read: RowReader | None = None  # (n, d) numbers, on the host
    width: int | None = None  # of what `evaluate` returns, if that is not the columns' number
    rotation: np.ndarray | None = None  # (width, columns); None takes the first ones
    # (K + 1,) if the columns are the vectors times this combination of [X, 1]. They are then
    # made from the centred vectors.
    carrier: np.ndarray | None = None

    @property
    def n_columns(self) -> int:
        return len(self.spectrum)

    @property
    def n_evaluated(self) -> int:
        return self.width or self.n_columns


def as_given(given: RecipeInputs) -> Array:
    return given.vectors


def as_read(given: RecipeInputs) -> Array:
    return given.values


def of_vectors(
    vectors: Vectors,
    carrier: np.ndarray,
    evaluate: Callable[[RecipeInputs], Array] = as_given,
    constants: Constants = (),
) -> Recipe:
    """The recipe of a term that has a column for each vector."""
    spectrum = vectors.eigenvalues
    width = vectors.width
    rotation = vectors.rotation
    return Recipe(evaluate, spectrum, constants, width=width, rotation=rotation, carrier=carrier)


@dataclass(frozen=True)
class Evaluator:
    """The part of `Features` that is compiled. Rows are multiplied by the roots of weights."""

    of_vectors: Callable[[tuple[Array, ...], Array], Array]
    of_recipes: tuple[Callable[[RecipeInputs], Array], ...]

    def __call__(self, constants: tuple[tuple[Array, ...], ...], block: Block) -> Array:
        vectors = self.of_vectors(constants[0], block.sites)
        parts = [
            evaluate(
                RecipeInputs(vectors, block.x, block.x[:, :0] if values is None else values, fixed)
            )
            for evaluate, values, fixed in zip(
                self.of_recipes, block.values, constants[1:], strict=True
            )
        ]
        columns = jnp.concatenate([*parts, block.x, jnp.ones_like(block.roots)], axis=1)
        return columns.astype(block.roots.dtype) * block.roots


@dataclass(frozen=True)
class Features:
    """The recipes of a model's dense columns. The first gives the vectors themselves, if any."""

    vectors: Vectors
    recipes: tuple[Recipe, ...]
    standard: Standard = NO_TERMS
    read_levels: RowReader | None = None  # (n,) of the absorbed factor; -1 if unseen
    n_levels: int = 0
    nested: tuple["Level", ...] = ()  # for each level, if terms are nested in that factor

    @staticmethod
    def of(vectors: Vectors) -> "Features":
        """The features of the vectors alone, with no X."""
        return Features(vectors, (of_vectors(vectors, np.ones(1)),))

    @property
    def evaluator(self) -> Evaluator:
        return Evaluator(self.vectors.evaluate, tuple(recipe.evaluate for recipe in self.recipes))

    def constants(self, precision: str) -> tuple[Constants, ...]:
        groups = [self.vectors.constants, *(recipe.constants for recipe in self.recipes)]
        return tuple(tuple(array.astype(precision) for array in group) for group in groups)

    @property
    def block_size(self) -> int:
        return self.nested[0].size if self.nested else 1

    @property
    def n_terms(self) -> int:
        return len(self.standard.constant)

    @property
    def n_random(self) -> int:
        return sum(recipe.n_columns for recipe in self.recipes)

    @property
    def n_evaluated(self) -> int:
        return sum(recipe.n_evaluated for recipe in self.recipes) + self.n_terms + 1

    @cached_property
    def _carriers(self) -> tuple[np.ndarray, np.ndarray]:
        """For each random column, its carrier (N, K + 1) or zeros, and its vector (N,) or -1."""
        carriers, vectors = [np.zeros((0, self.n_terms + 1))], [np.zeros(0, int)]
        for recipe in self.recipes:
            carrier = np.zeros(self.n_terms + 1) if recipe.carrier is None else recipe.carrier
            carriers.append(np.tile(carrier, (recipe.n_columns, 1)))
            vectors.append(np.where(recipe.carrier is None, -1, np.arange(recipe.n_columns)))
        return np.vstack(carriers), np.concatenate(vectors)

    def _by_column(self, centre: np.ndarray) -> np.ndarray:
        """Spread values by vector (..., L) over the random columns (..., N); zero for others."""
        return np.insert(centre, centre.shape[-1], 0, axis=-1)[..., self._carriers[1]]

    def rotate(self, sums: np.ndarray) -> np.ndarray:
        """Map the last axis from the evaluated columns to the random ones, X and ones."""
        parts = []
        start = 0
        for recipe in self.recipes:
            part = sums[..., start : start + recipe.n_evaluated]
            rotation, start = recipe.rotation, start + recipe.n_evaluated
            parts.append(part[..., : recipe.n_columns] if rotation is None else part @ rotation)
        return np.concatenate([*parts, sums[..., start:]], axis=-1)

    def to_model(self, sums: np.ndarray, centre: np.ndarray) -> np.ndarray:
        """Map sums (..., W) to the model's (..., P), centring the vectors by `centre` (..., L)."""
        rotated = self.rotate(sums)
        n_random = self.n_random
        carriers, _ = self._carriers
        rotated[..., :n_random] -= rotated[..., n_random:] @ carriers.T * self._by_column(centre)
        return rotated[..., :-1]

    def centring(self, shifts: np.ndarray) -> np.ndarray:
        """(R, K + 1, N) the multiples of [X, 1] that take `shifts` (R, L) off the vectors."""
        return np.asarray(self._carriers[0].T * self._by_column(shifts)[:, None])

    def gram_to_model(self, gram: np.ndarray, centre: np.ndarray) -> np.ndarray:
        return np.ascontiguousarray(self.to_model(self.to_model(gram, centre).T, centre))

    def to_evaluated(self, weights: np.ndarray, centre: np.ndarray) -> np.ndarray:
        """The transpose of `to_model`: from weights (..., P) of the model's columns to (..., W)."""
        random, fixed = np.split(weights, [self.n_random], axis=-1)
        evaluated = np.zeros((*weights.shape[:-1], self.n_evaluated))
        source = target = 0
        for recipe in self.recipes:
            part = random[..., source : source + recipe.n_columns]
            part = part if recipe.rotation is None else part @ recipe.rotation.T
            evaluated[..., target : target + part.shape[-1]] = part
            source, target = source + recipe.n_columns, target + recipe.n_evaluated
        evaluated[..., target:-1] = fixed
        evaluated[..., target:] -= (random * self._by_column(centre)) @ self._carriers[0]
        return evaluated


@dataclass(frozen=True, eq=False)
class Level:
    """The columns at the rows of one level: the dense ones, and those of the terms nested in it."""

    features: Features  # evaluates them all
    dense: np.ndarray  # (W,) the dense ones' places among those
    to_block: np.ndarray  # (evaluated, M) what gives the level's absorbed columns

    @staticmethod
    def of(dense: Features, nested: Features, places: np.ndarray, size: int) -> "Level":
        """Combine a level's dense and nested features.

        `places` are the positions of the nested columns and the intercept in a block of `size`.
        """
        n_shared = dense.n_evaluated - dense.n_terms - 1
        features = Features(nested.vectors, dense.recipes + nested.recipes, dense.standard)
        columns = nested.rotate(np.eye(nested.n_evaluated))
        to_block = np.zeros((features.n_evaluated, size))
        to_block[n_shared:, places] = np.column_stack(
            [columns[:, : nested.n_random], columns[:, -1]]
        )
        rest = np.arange(features.n_evaluated - dense.n_terms - 1, features.n_evaluated)
        return Level(features, np.append(np.arange(n_shared), rest), to_block)

    @property
    def size(self) -> int:
        return int(self.to_block.shape[1])

    def span(self, number: int) -> slice:
        """The slice of level `number`'s block among the Q absorbed columns."""
        return slice(number * self.size, (number + 1) * self.size)

    def split(self, sums: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Split sums over its evaluated columns into dense ones (..., W) and a block (..., M)."""
        return sums[..., self.dense], sums @ self.to_block

    def join(self, of_dense: np.ndarray, of_block: np.ndarray) -> np.ndarray:
        """The transpose of `split`."""
        weights: np.ndarray = of_block @ self.to_block.T
        weights[..., self.dense] += of_dense
        return weights
