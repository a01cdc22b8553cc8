"""The attributes, the name and the place of a publishable file."""

import dataclasses
import hashlib
import uuid
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from exchange.cmip6.checks import verify
from exchange.cmip6.grids import nominal_resolution, size_of
from exchange.files import output_file
from exchange.formats.weights_file import StoredWeights
from exchange.formats.weights_reader import read_weights
from exchange.formats.weights_writer import Entry, Flavour, all_entries, global_attributes, write_entries
from exchange.sphere.vectors import EARTH_RADIUS

#: The methods that CMIP6 has registered, each with its experiment_id.
EXPERIMENTS = {"conserve": "conservative", "bilinear": "bilinear", "neareststod": "nearneighbor"}
FOLDERS = "CMIP6/regrid/{institution_id}/{source_id}/{experiment_id}/{variant_label}/fx/{variable_id}/{grid_label}"
FILE = "{variable_id}_fx_{source_id}_{experiment_id}_{variant_label}_{grid_label}.nc"
FURTHER_INFO = "https://furtherinfo.es-doc.org/CMIP6.{institution_id}.{source_id}.{experiment_id}.none.{variant_label}"
MATRIX_NAMES = {
    "col": "Number of the source cell, from 1",
    "row": "Number of the destination cell, from 1",
    "S": "Weight of the source cell in the destination cell",
}


def derived_attributes(weights: StoredWeights, meta: Mapping[str, str]) -> dict[str, str]:
    """Those that follow from the weights and from the provider's own, so that the provider has no say in them."""
    experiment = EXPERIMENTS[weights.method]
    return {
        "mip_era": "CMIP6",
        "activity_id": "regrid",
        "experiment_id": experiment,
        "experiment": experiment,
        "sub_experiment_id": "none",
        "table_id": "fx",
        "frequency": "fx",
        "product": "model_output",
        "variable_id": f"{'o' if meta['realm'] == 'ocean' else 'a'}wts{size_of(weights.destination.grid)}",
        "further_info_url": FURTHER_INFO.format(**{**meta, "experiment_id": experiment}),
    }


def cmip6_attributes(weights: StoredWeights, meta: Mapping[str, str]) -> dict[str, Any]:
    """All the global attributes. `meta` is the provider's, complete and checked."""
    attributes = global_attributes(weights) | {
        "title": "xgrid-coupler Offline Regridding Weight Generator",
        "nominal_resolution": nominal_resolution(weights.source.grid),
        "dst_grid": f"{size_of(weights.destination.grid)} longitude-latitude grid",
        "dst_grid_nominal_resolution": nominal_resolution(weights.destination.grid),
    }
    if weights.method == "neareststod":
        attributes["map_method"] = "Nearest neighbor remapping"
    attributes |= {**meta, **derived_attributes(weights, meta)}
    # From the content, so that another file has another identifier and the same file the same bytes.
    digest = hashlib.sha256(repr(sorted(attributes.items())).encode())
    for values in (weights.row, weights.column, weights.weight):
        digest.update(np.ascontiguousarray(values).data)
    return {"tracking_id": f"hdl:21.14100/{uuid.UUID(bytes=digest.digest()[:16], version=4)}"} | attributes


def place_of(attributes: Mapping[str, Any]) -> Path:
    return Path(FOLDERS.format(**attributes), attributes["version"], FILE.format(**attributes))


def publish(path: Path, weights: StoredWeights, attributes: Mapping[str, Any], flavour: Flavour | None) -> str:
    """Write the file, which appears only if it passes the checks. The result says what they found."""
    # A halo cell's ground belongs to the cell that it repeats, and users sum over all cells.
    source = dataclasses.replace(weights.source, area=weights.source.areas() * weights.source.grid.counted)
    weights = dataclasses.replace(weights, source=source)
    verify(weights)  # before any folder is made
    entries = [_restyled(entry) for entry in all_entries(weights) if not entry.name.startswith("mask_")]
    with output_file(path) as draft:
        write_entries(draft, entries, attributes, flavour)
        return verify(read_weights(draft, source.grid, weights.destination.grid))


def _restyled(entry: Entry) -> Entry:
    """A variable of ESMF's file with the units and names of CMIP6."""
    kind, _, letter = entry.name.partition("_")
    role = "source" if letter == "a" else "destination"
    attributes, values = dict(entry.attributes), entry.values
    if kind in ("xc", "xv", "yc", "yv"):
        name, units = ("longitude", "degrees_east") if kind[0] == "x" else ("latitude", "degrees_north")
        attributes["units"] = units
        if kind[1] == "c":
            attributes["standard_name"] = name
            attributes["long_name"] = f"{name.capitalize()} of the {role} cell's centre"
            attributes["bounds"] = f"{kind[0]}v_{letter}"
    elif kind == "area":
        attributes = {"standard_name": "cell_area", "units": "m2"}
        return entry._replace(attributes=attributes, values=lambda part: values(part) * EARTH_RADIUS**2)
    elif kind == "frac":
        attributes = {"long_name": f"Share of the {role} cell that takes part", "units": "1"}
    elif kind in MATRIX_NAMES:
        attributes = {"long_name": MATRIX_NAMES[kind]}
    return entry._replace(attributes=attributes)
