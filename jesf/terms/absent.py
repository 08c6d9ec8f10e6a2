"""A placeholder for the spatial term in a layout that lacks it, as in its test's null model."""

from collections.abc import Sequence
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jesf.inputs.rows import Rows
from jesf.passes.features import Recipe, RecipeInputs, Vectors
from jesf.storage.fields import Fields, Record
from jesf.terms.base import Setting, Term


def _zeros(given: RecipeInputs) -> Array:
    return jnp.zeros_like(given.x[:, :1])


class Absent(Term):
    """One column of zeros, which never gets a variance."""

    @classmethod
    def build(cls, asked: Any, setting: Setting, rows: Rows) -> Sequence[Self]:
        return [cls(setting, "absent")]

    def recipe(self, vectors: Vectors) -> Recipe:
        return Recipe(_zeros, np.ones(1))

    def to_record(self) -> Record:
        return {}

    @classmethod
    def from_fields(cls, fields: Fields, setting: Setting) -> Self:
        return cls(setting, "absent")
