"""Where people emit carbon: a few smooth patches, chosen to resemble the present day."""

import math

import numpy as np

from coupler import LocalGrid

# Longitude, latitude and radius in degrees, and the share of the total.
PATCHES = (
    (116, 34, 9, 0.32),  # East Asia
    (-88, 38, 10, 0.16),  # North America
    (18, 50, 10, 0.15),  # Europe
    (78, 23, 7, 0.08),  # South Asia
    (47, 30, 8, 0.07),  # the Middle East
    (108, 2, 9, 0.08),  # South-East Asia
    (-55, -12, 10, 0.08),  # South America
    (23, -3, 11, 0.06),  # Africa
)


def emission_pattern(grid: LocalGrid) -> np.ndarray:
    """Each square metre's share of the total, in m-2. The shares add up to 1 over any grid. Collective."""
    lon, lat = np.radians(grid.lon), np.radians(grid.lat)
    density = np.zeros(grid.size)
    for *degrees, share in PATCHES:
        lon0, lat0, radius = map(math.radians, degrees)
        cos_distance = np.sin(lat) * math.sin(lat0) + np.cos(lat) * math.cos(lat0) * np.cos(lon - lon0)
        # A bell curve on the sphere. It is nowhere zero, so a grid that misses every patch still has a total.
        density += share / radius**2 * np.exp((cos_distance - 1) / radius**2)
    density[grid.fraction == 0] = 0
    return density / grid.sum(density * grid.area * grid.fraction)
