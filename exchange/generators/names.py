"""From a name such as `latlon:360x180` to its grid."""

import re
from collections.abc import Callable

from exchange.errors import InputError
from exchange.generators.cubed_sphere import cubed_sphere
from exchange.generators.latlon import latlon
from exchange.generators.tripolar import tripolar
from exchange.grid import Grid

# Each kind of grid: its generator, how its size is written, and an example.
GENERATORS: dict[str, tuple[Callable[..., Grid], str, str]] = {
    "latlon": (latlon, "NXxNY", "360x180"),
    "cubed_sphere": (cubed_sphere, "N", "48"),
    "tripolar": (tripolar, "NXxNY", "360x200"),
}
KNOWN_NAMES = ", ".join(f"{kind}:{form}" for kind, (_, form, _) in GENERATORS.items())


def split_name(spec: str) -> tuple[str, str]:
    """The kind and the size."""
    kind, _, size = spec.lower().partition(":")
    return kind.strip(), size.strip()


def is_name(spec: str) -> bool:
    return ":" in spec and split_name(spec)[0] in GENERATORS


def generate(name: str) -> Grid:
    kind, size = split_name(name)
    generator, form, example = GENERATORS[kind]
    counts = size.split("x")
    if len(counts) != len(form.split("x")) or not all(re.fullmatch(r" *0*[1-9][0-9]{0,29} *", n) for n in counts):
        raise InputError(f"{name}: write {kind}:{form} with whole numbers above zero, such as {kind}:{example}.")
    try:
        return generator(*map(int, counts))
    except InputError as error:
        raise InputError(f"{name}: {error}") from error
