"""The specification's checks of weighted sums, integrals and total areas."""

import numpy as np

from exchange.errors import InputError
from exchange.formats.weights_file import StoredWeights
from exchange.weights_check import TOLERANCE, check_field, delivered, faults

#: The specification leaves open how well total areas must match. This much is no matter of the Earth's radius.
MOST_AREA_MISMATCH = 1e-2


def verify(weights: StoredWeights) -> str:
    """What was found, or a refusal."""
    source, destination = weights.source, weights.destination
    if not weights.is_conservative:
        if found := faults(weights):
            raise InputError(f"the weights fail CMIP6's checks: {'; '.join(found)}. Check the grids.")
        return "the weights of every mapped cell sum to 1"

    off = np.where(source.areas() > 0, np.abs(delivered(weights) - 1), 0.0)
    if not off.max() <= TOLERANCE:
        raise InputError(
            f"the weights fail CMIP6's checks: {(off > TOLERANCE).sum():,} cells of {source.grid.name} do not arrive "
            f"whole, such as {source.grid.locate(int(off.argmax()))}, which is off by {off.max():.1e}. "
            "Choose a destination that covers the whole source, and covers it once."
        )
    values = check_field(source.grid)
    change = abs((weights.product(values) * destination.areas()).sum() / (values * source.areas()).sum() - 1)
    if not change <= TOLERANCE:
        raise InputError(
            f"the weights fail CMIP6's checks: a field's integral changes by {change:.1e} of itself. "
            "Choose a destination without repeated cells."
        )
    # An ocean grid ends at Antarctica, so it is compared with that part of the destination which it covers.
    mismatch = abs(source.areas().sum() / (destination.areas() * destination.fractions()).sum() - 1)
    remark = f"the areas that {source.grid.name} states differ in total by {mismatch:.1e} from the ground it covers"
    if mismatch > MOST_AREA_MISMATCH:
        raise InputError(f"the weights fail CMIP6's checks: {remark}. Mend the areas or their units, or remove them.")
    passed = f"weighted sums are 1 within {off.max():.1e}, integrals match to {change:.1e} and areas to {mismatch:.1e}"
    return passed + (" (the stated areas are kept, so means change by that much)" if mismatch > TOLERANCE else "")
