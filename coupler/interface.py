"""What a component declares, checked, and in a form that ranks without its code can hold."""

from __future__ import annotations

import dataclasses
import inspect
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import Any

from coupler.component import Component
from coupler.field import Declaration, Field, Flux, Stock
from coupler.law import FluxLaw
from coupler.time import Calendar
from coupler.units import amount_units
from exchange.errors import InputError

#: The lists of declarations and what each may hold. In a history file, an earlier list keeps a name that two use.
ROLES: dict[str, tuple[type, ...]] = {
    "holds": (Stock, Field),
    "sources": (Flux,),
    "exports": (Field, Flux),
    "imports": (Field, Flux),
}
_HISTORY_NAMES = ("time", "cell_area", "cell_fraction")
_NETCDF_NAME = re.compile(r"\w([^/\x00-\x1f\x7f]{0,200}[^/\s\x00-\x1f\x7f])?")


@dataclass(frozen=True)
class Interface:
    holds: tuple[Stock | Field, ...]
    sources: tuple[Flux, ...]
    exports: tuple[Field | Flux, ...]
    imports: tuple[Field | Flux, ...]
    #: With no functions, which stay on the component's ranks.
    laws: tuple[FluxLaw, ...]
    realm: str | None
    #: The methods that a run sequence may name.
    phases: tuple[str, ...]

    @classmethod
    def of(cls, component: Component, calendar: Calendar) -> Interface:
        lists = {role: _listed(component, role, kinds) for role, kinds in ROLES.items()}
        laws = _listed(component, "laws", (FluxLaw,))
        for declarations in (lists["imports"], lists["exports"], lists["holds"] + lists["sources"]):
            _check_names(declarations)
        for declared in (each for declarations in lists.values() for each in declarations):
            _check(declared, calendar)
        for source in lists["sources"]:
            if source.carries is None:
                raise InputError(f'the source "{source.name}" must say what it carries')
        for law in laws:
            _check_law(law, calendar)
        methods = (name for name, _ in inspect.getmembers_static(component, callable) if not name.startswith("_"))
        return cls(
            **lists,
            laws=tuple(dataclasses.replace(law, function=print) for law in laws),
            realm=component.realm,
            phases=tuple(name for name in methods if name == "run" or not hasattr(Component, name)),
        )

    def declarations(self) -> Iterator[tuple[str, Any]]:
        """Each declaration with its role."""
        return ((role, declared) for role in ROLES for declared in getattr(self, role))

    def find(self, role: str, name: str) -> Any:
        """The declaration of that name, or None."""
        return next((declared for declared in getattr(self, role) if declared.name == name), None)


def quantity_of(declared: Declaration) -> str | None:
    """The conserved quantity that a stock is of, or that a flux carries."""
    return declared.of if isinstance(declared, Stock) else declared.carries if isinstance(declared, Flux) else None


def in_base_units(declared: Declaration, calendar: Calendar) -> tuple[str, float]:
    """kg, J or mol, and the factor that turns a value into that per m², or for a flux per m² and second."""
    try:
        return amount_units(declared.units, calendar, rate=isinstance(declared, Flux))
    except InputError as error:
        raise InputError(f'"{declared.name}": {error}') from error


def _listed(component: Component, role: str, kinds: tuple[type, ...]) -> tuple[Any, ...]:
    given = getattr(component, role)
    names = " or ".join(kind.__name__ for kind in kinds)
    if not isinstance(given, Sequence) or isinstance(given, str):
        raise InputError(f"{role} must be a list of {names}, not {given!r}")
    for item in given:
        if not isinstance(item, kinds):
            raise InputError(f"{role} must list only {names}, not {item!r}")
    return tuple(given)


def _check_names(declarations: Sequence[Declaration]) -> None:
    names = [declared.name for declared in declarations]
    for name in names:
        if not isinstance(name, str) or not _NETCDF_NAME.fullmatch(name):
            raise InputError(f"{name!r} cannot name a variable in a netCDF file. Use letters, digits and underscores.")
        if name in _HISTORY_NAMES:
            raise InputError(f'history files have a "{name}" of their own. Give the field another name.')
        if names.count(name) > 1:
            raise InputError(f'"{name}" is declared twice')


def _check(declared: Declaration, calendar: Calendar) -> None:
    if not isinstance(declared.units, str):
        raise InputError(f'the units of "{declared.name}" must be text, such as "1", not {declared.units!r}')
    if declared.levels is not None and not (isinstance(declared.levels, Integral) and declared.levels > 0):
        raise InputError(f'the levels of "{declared.name}" must be a count, not {declared.levels!r}')
    quantity = quantity_of(declared)
    if quantity is not None or isinstance(declared, Stock):
        if not (isinstance(quantity, str) and quantity):
            raise InputError(f'"{declared.name}" must name its quantity, such as "carbon", not {quantity!r}')
        in_base_units(declared, calendar)


def _check_law(law: FluxLaw, calendar: Calendar) -> None:
    if not isinstance(law.flux, Flux) or not all(isinstance(field, Field) for field in (*law.above, *law.below)):
        raise InputError("a flux law gives a Flux, from lists of Field above and below")
    if not callable(law.function):
        raise InputError(f'the law for "{law.flux.name}" needs a function, not {law.function!r}')
    if law.positive not in ("down", "up"):
        raise InputError(f'the law for "{law.flux.name}" must be positive "down" or "up", not {law.positive!r}')
    _check(law.flux, calendar)
