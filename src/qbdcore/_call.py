"""A model as a tree of calls not yet made, some of whose arguments may still be open."""

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from qbdcore._errors import ModelError, TooLargeError


@dataclass(frozen=True)
class Open:
    """An argument that is given later, under `name`."""

    name: str
    current: Any = None


@dataclass(frozen=True)
class Call:
    make: Callable[..., Any]
    arguments: dict[str, Any]
    place: str = ""  # in a file, for messages

    def made(self, values: Mapping[str, Any]) -> Any:
        arguments = {name: made(each, values) for name, each in self.arguments.items()}
        try:
            return self.make(**arguments)
        except (ModelError, TooLargeError) as error:
            if self.place:
                error.args = (f"{self.place}: {error}",)
            raise


def made(part: Any, values: Mapping[str, Any]) -> Any:
    if isinstance(part, Call):
        return part.made(values)
    return values[part.name] if isinstance(part, Open) else part


def as_list(**items: Any) -> list[Any]:
    return list(items.values())


def as_dict(**items: Any) -> dict[str, Any]:
    return items


# The models that are defined outside this package, which a model file may name too.
OTHER_MODELS: dict[str, type] = {}


def type_name(name: str) -> str:
    """A constructor's name as a model file writes it: in snake case."""
    return re.sub(r"(?<=[a-z])(?=[A-Z])|(?<=\d)(?=[A-Z][a-z])", "_", name).lower()


def add_model_type(model: type) -> None:
    OTHER_MODELS[type_name(model.__name__)] = model
