"""Long formulas run faster on a few cells at a time, because numpy's temporary arrays then stay in the cache."""

BLOCK = 8192  # cells


def blocks(size: int) -> list[slice]:
    """Slices that cover `size` cells."""
    return [slice(start, start + BLOCK) for start in range(0, size, BLOCK)]
