"""A field that reaches further in one direction, as a linear map of the sites."""

from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from jesf.inputs.roles.sites import on_sphere
from jesf.inputs.tables.columns import Matrix
from jesf.messages import check_between

ESTIMATE = "estimate"
MAX_RATIO = 100.0


class Anisotropy(NamedTuple):
    ratio: float  # of the long axis to the short one
    angle: float  # of the long one, in degrees anticlockwise from east

    def describe(self) -> str:
        """The text to append to a basis's description, which is empty for isotropy."""
        return (
            "" if self.ratio == 1 else f", anisotropy {self.ratio:.3g} at {self.angle:.0f} degrees"
        )


ISOTROPY = Anisotropy(1.0, 0.0)


def read_anisotropy(value: Any) -> Anisotropy:
    if value is None:
        return ISOTROPY
    if isinstance(value, str) and value == ESTIMATE:
        raise ValueError(
            "anisotropy='estimate' needs y. Pass it to a model, whose fit.basis then has it."
        )
    is_pair = isinstance(value, tuple | list | np.ndarray) and np.shape(value) == (2,)
    if not (is_pair and all(isinstance(number, Real) for number in value)):
        raise TypeError(f"anisotropy must be (ratio, angle) or 'estimate'; got {value!r}.")
    ratio, angle = value
    check_between("The ratio of anisotropy, long axis to short,", ratio, 1, MAX_RATIO, closed=True)
    check_between("The angle of anisotropy", angle, -np.inf, np.inf)
    # A tiny negative angle would round to 180.
    return ISOTROPY if ratio == 1 else Anisotropy(float(ratio), float(angle) % 180 % 180)


def check_plane(n_coords: int) -> None:
    if n_coords != 2:
        raise ValueError(f"anisotropy needs two coordinates a site; got {n_coords}.")


def compass(points: np.ndarray, lonlat: bool) -> np.ndarray:
    """The unit vectors east and north, (2, D). On the sphere, those at the middle of the points.

    As the points go further round the globe, that middle moves to the equator.
    """
    if not lonlat:
        return np.eye(2)
    x, y, z = points.mean(axis=0)
    ring = np.hypot(*points.T[:2]).mean()
    lon, lat = np.rad2deg([np.arctan2(y, x), np.arctan2(z * np.hypot(x, y), ring**2)])
    middle, east = on_sphere(np.array([[lon, lat], [lon + 90, 0]]))
    axes = np.array([east, np.cross(middle, east)])
    return np.asarray(axes / np.linalg.norm(axes, axis=1, keepdims=True))


def isotropising_map(anisotropy: Anisotropy, points: np.ndarray, lonlat: bool) -> np.ndarray:
    """The linear map (D, D) of the points under which the field is isotropic.

    It shrinks all but the short axis, so that on the sphere the long one follows a great circle.
    """
    radians = np.deg2rad(anisotropy.angle)
    short = np.array([-np.sin(radians), np.cos(radians)]) @ compass(points, lonlat)
    along_short = np.outer(short, short)
    return np.asarray(along_short + (np.eye(len(short)) - along_short) / anisotropy.ratio)


def squeezed(points: Matrix, squeeze: Matrix | None) -> Matrix:
    """Apply the anisotropy's linear map, if there is one, in NumPy or under jit."""
    return points if squeeze is None else points @ squeeze
