"""Between degrees and unit vectors."""

import numpy as np
from numpy.typing import ArrayLike

from exchange.arrays import Floats

EARTH_RADIUS = 6_371_000.0  # m


def sin_cos(degrees: ArrayLike) -> tuple[Floats, Floats]:
    """Sine and cosine that are exact at right angles, and the same bits for angles a whole turn apart."""
    degrees = np.asarray(degrees, dtype=float)
    # Reducing in degrees is exact, so cos(89.9°) keeps all its digits and a pole is one point.
    quarters = np.floor(degrees / 90 + 0.5)
    rest = np.radians(degrees - 90 * quarters)
    sin, cos = np.sin(rest), np.cos(rest)
    quarter = quarters.astype(np.int64)
    odd = (quarter & 1).astype(bool)
    return np.where(odd, cos, sin) * (1 - (quarter & 2)), np.where(odd, sin, cos) * (1 - ((quarter + 1) & 2))


def to_vectors(lon: ArrayLike, lat: ArrayLike) -> Floats:
    """Unit vectors, on a new last axis, of points in degrees."""
    (sin_lon, cos_lon), (sin_lat, cos_lat) = sin_cos(lon), sin_cos(lat)
    return np.stack(np.broadcast_arrays(cos_lat * cos_lon, cos_lat * sin_lon, sin_lat), axis=-1)


def to_degrees(vectors: Floats) -> tuple[Floats, Floats]:
    """Longitude (0 to 360) and latitude of vectors of any length."""
    x, y, z = np.moveaxis(vectors, -1, 0)
    return np.degrees(np.arctan2(y, x)) % 360, np.degrees(np.arctan2(z, np.hypot(x, y)))
