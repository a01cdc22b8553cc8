"""A component's options, in the types that its constructor takes."""

import inspect
import re
from collections.abc import Callable
from typing import Any

from coupler.config.scalars import Unquoted, typed

_TRUTH = {"true": True, "yes": True, "on": True, "false": False, "no": False, "off": False}


def fitted(written: dict[str, Any], constructor: Callable[..., Any]) -> dict[str, Any]:
    """Quotes alone cannot tell the number "2.5" from the label "007", but a parameter's annotation or default can."""
    parameters = inspect.signature(constructor).parameters
    return {
        str(name): _fitted(value, _type_names(parameters[name]) if name in parameters else set())
        for name, value in written.items()
    }


def _fitted(value: Any, wanted: set[str]) -> Any:
    if not isinstance(value, str):
        return typed(value)
    if wanted == {"str"}:
        return str(value)
    if "bool" in wanted and value.lower() in _TRUTH:  # the text "no" would count as true
        return _TRUTH[value.lower()]
    if wanted and wanted <= {"float", "int", "bool"}:
        return typed(Unquoted(value.strip()))
    return typed(value)


def _type_names(parameter: inspect.Parameter) -> set[str]:
    # By name, because an annotation may be text that cannot be evaluated.
    annotation = type(parameter.default) if parameter.annotation is parameter.empty else parameter.annotation
    return set(re.findall(r"\w+", inspect.formatannotation(annotation))) - {"None", "NoneType", "Optional", "Union"}
