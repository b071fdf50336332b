"""The settings, written out as an annotated TOML file and as Markdown tables."""

import json
from collections.abc import Iterator
from typing import Any

from dprep.settings.section import Section
from dprep.settings.station import Settings, Subscription

_BOUNDS = {"ge": "≥", "gt": ">", "le": "≤"}


def toml() -> str:
    """Every setting at its default, commented out."""
    lines = ["# DPREP's settings, each at its default. Remove the # before one to change it."]
    for title, model in _sections():
        lines += ["", "# [[subscriptions]]" if model is Subscription else f"[{title}]"]
        for name, id, default, unit, meaning, _ in _settings(model):
            about = ", ".join(part for part in (unit, id and f"ID {id}") if part)
            lines += [f"## {meaning}{f' ({about})' if about else ''}", f"# {name} = {default}"]
    return "\n".join(lines) + "\n"


def markdown() -> str:
    lines = []
    for title, model in _sections():
        lines += [f"### `{title}`", "", "| Name | ID | Default | Unit | Range | Meaning |"]
        lines.append("|---|---|---|---|---|---|")
        for name, id, default, unit, meaning, bounds in _settings(model):
            lines.append(f"| `{name}` | {id} | `{default}` | {unit} | {bounds} | {meaning} |")
        lines.append("")
    return "\n".join(lines)


def _sections(
    model: type[Section] = Settings, prefix: str = ""
) -> Iterator[tuple[str, type[Section]]]:
    for name, field in model.model_fields.items():
        if isinstance(field.default, Section):
            yield prefix + name, type(field.default)
            yield from _sections(type(field.default), f"{prefix}{name}.")
    if model is Settings:
        yield "subscriptions", Subscription


def _settings(model: type[Section]) -> Iterator[tuple[str, str, str, str, str, str]]:
    """Name, logical ID, default, unit, meaning and range; those with an ID first."""
    fields = model.model_fields
    for name in sorted(fields, key=lambda name: model.note(name, "id") or 10**6):
        field = fields[name]
        if not isinstance(field.default, Section):
            bounds = [
                f"{sign} {getattr(rule, key):g}"
                for rule in field.metadata
                for key, sign in _BOUNDS.items()
                if hasattr(rule, key)
            ]
            id, unit = str(model.note(name, "id") or ""), model.note(name, "unit")
            yield name, id, _value(field.default), unit, str(field.description), ", ".join(bounds)


def _value(value: Any) -> str:
    if isinstance(value, dict):
        return "{ " + ", ".join(f"{key} = {_value(item)}" for key, item in value.items()) + " }"
    if isinstance(value, str) and "\\" in value:
        return f"'{value}'"
    return "(not set)" if value is None else json.dumps(value)
