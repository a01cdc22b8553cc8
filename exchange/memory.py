"""Refuse a grid that cannot fit before any of it is allocated."""

import os
from pathlib import Path

from exchange.errors import InputError

BYTES_PER_CORNER = 50  # the peak while a grid is made or read
MOST_CORNERS = 2**31 - 1  # nodes are numbered in 32 bits
CONTAINER_LIMITS = (Path("/sys/fs/cgroup/memory.max"), Path("/sys/fs/cgroup/memory/memory.limit_in_bytes"))


def machine_memory() -> int:
    """Bytes of physical memory, or the container's share if that is less."""
    limits = [path.read_text().strip() for path in CONTAINER_LIMITS if os.access(path, os.R_OK)]
    physical = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    return min([physical, *(int(limit) for limit in limits if limit.isdigit())])


def check_fits(cells: int, corners: int = 4) -> None:
    needed, memory = cells * corners * BYTES_PER_CORNER, machine_memory()
    if needed > memory:
        raise InputError(
            f"{cells:,} cells need about {needed / 1e9:,.0f} GB of memory and this machine has {memory / 1e9:,.0f} GB. "
            "Use a coarser grid."
        )
    if cells * corners > MOST_CORNERS:
        raise InputError(f"{cells:,} cells are more than the limit of {MOST_CORNERS // corners:,}. Use a coarser grid.")
