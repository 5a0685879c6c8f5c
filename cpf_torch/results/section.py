"""A part of a result that has named fields, and is also the dict that result.json stores."""

from collections.abc import Mapping
from dataclasses import MISSING, Field, dataclass, field, fields
from typing import Any, Self, dataclass_transform


@dataclass_transform(frozen_default=True, kw_only_default=True, field_specifiers=(field,))
class Section(dict[str, Any]):
    """Each subclass is a frozen dataclass whose fields read the keys of the same names.

    The dict holds just the keys that were given, known or not, so it is saved as it was loaded. A field whose
    key is absent or null has its default. `|` makes a changed copy, in which absent keys stay absent.
    """

    def __init_subclass__(cls) -> None:
        # Else `dataclass` writes a docstring from the signature, which early Python 3.11 cannot find for a dict.
        cls.__doc__ = cls.__doc__ or cls.__name__
        for each in fields(dataclass(frozen=True, init=False, repr=False, eq=False)(cls)):  # type: ignore[arg-type]
            setattr(cls, each.name, _reader(each))

    @classmethod
    def of(cls, entries: Mapping[str, Any]) -> Self:
        return cls(**entries)

    def __or__(self, changes: Mapping[str, Any]) -> Self:  # type: ignore[override]
        return self.of({**self, **changes})


def _reader(declared: Field) -> property:
    def read(section: Section) -> Any:
        if (value := section.get(declared.name)) is None:
            return declared.default if declared.default_factory is MISSING else declared.default_factory()
        return as_declared(value, declared.type)

    return property(read)


def as_declared(value: Any, kind: Any) -> Any:
    """A plain dict as a section, if `kind` is one."""
    is_section = isinstance(kind, type) and issubclass(kind, Section)
    return kind.of(value) if is_section and isinstance(value, Mapping) and type(value) is not kind else value
