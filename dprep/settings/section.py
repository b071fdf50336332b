"""The base of every section of the settings."""

from functools import cache
from typing import Any

from pydantic import BaseModel, ConfigDict, Field


class Section(BaseModel):
    model_config = ConfigDict(
        frozen=True,
        extra="forbid",
        allow_inf_nan=False,
        coerce_numbers_to_str=True,
        str_strip_whitespace=True,
        defer_build=True,
    )

    @classmethod
    @cache
    def logical_ids(cls) -> dict[int, str]:
        """The name of each parameter that has a PCF logical ID, in rising order of ID."""
        return dict(sorted((i, name) for name in cls.model_fields if (i := cls.note(name, "id"))))

    @classmethod
    def note(cls, name: str, key: str) -> Any:
        notes = cls.model_fields[name].json_schema_extra
        return notes.get(key) if isinstance(notes, dict) else None


def setting(default: Any, meaning: str, unit: str = "", id: int = 0, **bounds: Any) -> Any:
    """A field with its meaning, unit, PCF logical ID and valid range."""
    return Field(default, description=meaning, json_schema_extra={"id": id, "unit": unit}, **bounds)
