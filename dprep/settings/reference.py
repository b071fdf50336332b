"""The settings, written out as an annotated TOML file and as Markdown tables."""

import json
from collections.abc import Iterator
from typing import Any

from dprep.settings.section import Section
from dprep.settings.station import Settings, Subscription

_BOUNDS = {"ge": "≥", "gt": ">", "le": "≤"}


def toml(settings: Settings) -> str:
    """Every setting at its value in `settings`, commented out."""
    lines = ["# DPREP's settings, each at its default. Remove the # before one to change it."]
    for title, section in _sections(settings):
        lines += ["", "# [[subscriptions]]" if title == "subscriptions" else f"[{title}]"]
        for name, id, default, unit, meaning, _ in _settings(section):
            about = ", ".join(part for part in (unit, id and f"ID {id}") if part)
            lines += [f"## {meaning}{f' ({about})' if about else ''}", f"# {name} = {default}"]
    return "\n".join(lines) + "\n"


def markdown(settings: Settings) -> str:
    lines = []
    for title, section in _sections(settings):
        lines += [f"### `{title}`", "", "| Name | ID | Default | Unit | Range | Meaning |"]
        lines.append("|---|---|---|---|---|---|")
        for name, id, default, unit, meaning, bounds in _settings(section):
            lines.append(f"| `{name}` | {id} | `{default}` | {unit} | {bounds} | {meaning} |")
        lines.append("")
    return "\n".join(lines)


def _sections(section: Section, prefix: str = "") -> Iterator[tuple[str, Section]]:
    for name, value in section:
        if isinstance(value, Section):
            yield prefix + name, value
            yield from _sections(value, f"{prefix}{name}.")
    if not prefix:
        yield "subscriptions", Subscription.model_construct()


def _settings(section: Section) -> Iterator[tuple[str, str, str, str, str, str]]:
    """Name, logical ID, value, unit, meaning and range; those with an ID first."""
    fields = type(section).model_fields
    for name in sorted(fields, key=lambda name: section.note(name, "id") or 10**6):
        declared = fields[name]
        value = getattr(section, name)
        if not isinstance(value, Section):
            bounds = [
                f"{sign} {getattr(rule, key):g}"
                for rule in declared.metadata
                for key, sign in _BOUNDS.items()
                if hasattr(rule, key)
            ]
            id = str(section.note(name, "id") or "")
            unit = section.note(name, "unit")
            yield name, id, _value(value), unit, str(declared.description), ", ".join(bounds)


def _value(value: Any) -> str:
    if isinstance(value, dict):
        return "{ " + ", ".join(f"{key} = {_value(item)}" for key, item in value.items()) + " }"
    if isinstance(value, str) and "\\" in value:
        return f"'{value}'"
    return "(not set)" if value is None else json.dumps(value)
