"""Settings from a TOML file, the environment and `--set`; the later wins."""

import difflib
import os
import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from dprep import segments
from dprep.errors import BAD_SETTING, DprepError, SettingError, naming_file
from dprep.files import toml
from dprep.settings.layout import own_header_pattern
from dprep.settings.section import Section
from dprep.settings.station import Settings, Subscription
from dprep.spacecraft import known
from dprep.spacecraft.description import Spacecraft
from dprep.streams import Pge

Tree = dict[str, Any]
CODE = BAD_SETTING
_VARIABLE = re.compile(
    r"DPREP_(EDOS|FDD_ATTITUDE|FDD_EPHEMERIS|STATION|MAIL|WEB|REPLIES|HANDOFF)__?(\w+)"
)


def load(
    file: Path | None = None,
    overrides: Iterable[str] = (),
    craft: Spacecraft | None = None,
    pcf: tuple[str, Tree] | None = None,
) -> Settings:
    """`pcf` is a PCF's name and parameters, which only `overrides` outrank."""
    craft = craft or known.built_in()
    settings, sources = _combine([*_described(craft), *_given(file, overrides, pcf)])
    _check_against(craft, settings, sources)
    for pge in Pge:
        if settings.of(pge).segment_seconds != segments.SECONDS and not pcf:
            cause = f"{pge.section}.segment_seconds must be 7200 except in a PCF"
            raise DprepError(CODE, cause, str(file or ""))
    return settings.about(craft)


def collection_version(file: Path | None, overrides: Iterable[str]) -> str | None:
    """That one setting if it is given, for readers of products, which know no spacecraft."""
    handoff = _combine(_given(file, overrides, None))[0].handoff
    if handoff.cmr_version:
        return handoff.cmr_version
    return handoff.collection_version if "collection_version" in handoff.model_fields_set else None


def _given(
    file: Path | None, overrides: Iterable[str], pcf: tuple[str, Tree] | None
) -> list[tuple[str, Tree]]:
    layers = []
    if file:
        with naming_file(file):
            layers.append((str(file), toml.read(file)))
    for variable, value in os.environ.items():
        if (match := _VARIABLE.fullmatch(variable)) and value:
            layers.append(
                (f"${variable}", _nested([match[1], *match[2].split("__", toml.DEEPEST)], value))
            )
    if pcf:
        layers.append(pcf)
    for override in overrides:
        key, equals, value = override.partition("=")
        if not equals or not re.fullmatch(r"[\w -]*\.[\w. -]*", key):
            name = re.split(r"[^\w.-]", key)[0]  # the rest may be a secret
            raise DprepError(CODE, "write it as SECTION.NAME=VALUE", f"--set {name}")
        layers.append((f"--set {key}", _nested(key.split(".", toml.DEEPEST), value)))
    return layers


def defaults(craft: Spacecraft) -> Settings:
    """A spacecraft's own, whatever the environment says."""
    return _combine(_described(craft))[0].about(craft)


def _described(craft: Spacecraft) -> list[tuple[str, Tree]]:
    source = f"the [defaults] of {craft.name}'s description"
    return [(source, _facts_of(craft)), (source, {str(k): v for k, v in craft.defaults.items()})]


def _facts_of(craft: Spacecraft) -> Tree:
    """The settings that follow from a description."""
    ids = {"spacecraft": craft.toolkit_id, "platform": craft.platform_letter}
    names = ids | {"object_names": tuple(dict.fromkeys((*craft.object_names, craft.toolkit_id)))}
    return {
        "edos": ids | {"interval_seconds": craft.packet.interval_seconds},
        "fdd_attitude": names | {"layout": {"header_pattern": own_header_pattern(craft)}},
        "fdd_ephemeris": names | {"satellite_id": craft.fdd_satellite_id},
    }


def _check_against(craft: Spacecraft, settings: Settings, sources: dict[str, str]) -> None:
    for pge in Pge:
        key = f"{pge.section}.spacecraft"
        given = settings.of(pge).spacecraft.upper()
        if given != craft.toolkit_id.upper():
            advice = known.advice(lambda one, given=given: one.toolkit_id == given)  # type: ignore[misc]
            cause = f"{given[:40]} is not {craft.toolkit_id}, the name of {craft.name}"
            raise SettingError(key, cause + advice, sources[key])
    for one in settings.subscriptions:
        if one.esdt and one.esdt not in craft.esdt.streams:
            cause = f"subscriptions: esdt must be one of {', '.join(craft.esdt.streams)}"
            raise DprepError(CODE, cause, sources["subscriptions"])


def _combine(layers: Iterable[tuple[str, Tree]]) -> tuple[Settings, dict[str, str]]:
    """Settings from trees of values, and the source of each value for error messages."""
    tree: Tree = {}
    sources: dict[str, str] = {}
    for source, layer in layers:
        with naming_file(source):
            _merge(tree, layer, Settings, "", sources, source)
    try:
        return Settings.model_validate(tree), sources
    except ValidationError as error:
        fault = error.errors()[0]
        path = [str(part) for part in fault["loc"]]
        given = [key for key in sources if key.startswith(".".join(path))]
        keys = given[-1:] + [".".join(path[:depth]) for depth in range(len(path), 0, -1)]
        source = next((sources[key] for key in keys if key in sources), "")
        cause = fault["msg"].removeprefix("Value error, ")
        raise SettingError(".".join(path), cause, source) from None


def _nested(path: list[str], value: Any) -> Any:
    return {path[0]: _nested(path[1:], value)} if path else value


def _merge(
    tree: Tree, layer: Any, model: type[Section], prefix: str, sources: dict[str, str], source: str
) -> Tree:
    if not isinstance(layer, dict):
        raise DprepError(CODE, f"{prefix.rstrip('.')} must be a table of settings")
    for key, value in layer.items():
        name = _name(key, model, prefix)
        sources.pop(prefix + name, None)  # so that the latest given comes last
        sources[prefix + name] = source
        kind = model.model_fields[name].annotation
        if isinstance(kind, type) and issubclass(kind, Section):
            _merge(tree.setdefault(name, {}), value, kind, f"{prefix}{name}.", sources, source)
        elif name == "subscriptions":
            entries = value if isinstance(value, list) else [value]
            tree[name] = [_merge({}, e, Subscription, f"{name}.", {}, source) for e in entries]
        elif isinstance(value, dict):
            earlier = tree.get(name, model.model_fields[name].default)
            lowered = {inner.lower(): item for inner, item in value.items()}
            tree[name] = earlier | lowered if isinstance(earlier, dict) else lowered
        else:
            tree[name] = value
    return tree


def _name(key: str, model: type[Section], prefix: str) -> str:
    names = {name: name for name in model.model_fields}
    names |= {str(id): name for id, name in model.logical_ids().items()}
    plain = key.strip().lower().replace("-", "_")
    if plain in names:
        return names[plain]
    close = difflib.get_close_matches(plain, names, n=1)
    hint = f"did you mean {prefix}{close[0]}?" if close else "`dprep config` lists them all"
    raise DprepError(CODE, f"there is no setting {prefix}{key}; {hint}")
