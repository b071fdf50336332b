"""Settings from a TOML file, the environment and `--set`; the later wins."""

import difflib
import os
import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from dprep import segments
from dprep.codes import Code
from dprep.errors import DprepError, SettingError, naming_file
from dprep.files import toml
from dprep.settings.layout import own_header_pattern
from dprep.settings.section import Section
from dprep.settings.station import Settings, Subscription
from dprep.spacecraft import known
from dprep.spacecraft.description import Spacecraft
from dprep.streams import Pge

_DEEPEST = 16  # levels of a key
Tree = dict[str, Any]
Layer = tuple[str, Tree]  # where some values come from, and the values
CODE = Code.E_BAD_INPUT_PARAM
_DIRECT_READOUT: Layer = (
    "station.direct_readout",
    {
        "edos": {"salvage": True, "fill_seconds": 7200, "ignore_request": True},
        "fdd_attitude": {"ignore_request": True},
        "station": {"provisional": True, "silence_seconds": 86400},
    },
)
_SECTIONS = "EDOS|FDD_ATTITUDE|FDD_EPHEMERIS|STATION|MAIL|WEB|REPLIES|HANDOFF|TABLES|CNM"
_VARIABLE = re.compile(rf"DPREP_({_SECTIONS})__?(\w+)")


def load(
    file: Path | None = None,
    overrides: Iterable[str] = (),
    craft: Spacecraft | None = None,
    pcf: Layer | None = None,
) -> Settings:
    """`pcf` is a PCF's name and parameters, which only `overrides` outrank."""
    craft = craft or known.built_in()
    given = _given(file, overrides, pcf)
    settings, sources = _combine([*_described(craft), *given])
    if settings.station.direct_readout:
        settings, sources = _combine([*_described(craft), _DIRECT_READOUT, *given])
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


def is_setting_variable(name: str) -> bool:
    """Whether `load` reads that variable of the environment."""
    return bool(_VARIABLE.fullmatch(name))


def names_in_overrides(overrides: Iterable[str]) -> set[str]:
    """Each as SECTION.NAME, however it was spelt."""
    return _names_in(_override_layers(overrides))


def names_in_file(file: Path | None) -> set[str]:
    return _names_in(_file_layers(file))


def names_in_environment() -> set[str]:
    return _names_in(_environment_layers())


def _names_in(layers: Iterable[Layer]) -> set[str]:
    _, sources = _merged(layers)
    return {name for name in sources if name.count(".") == 1}


def _given(file: Path | None, overrides: Iterable[str], pcf: Layer | None) -> list[Layer]:
    layers = _file_layers(file) + _environment_layers()
    if pcf:
        layers.append(pcf)
    return layers + _override_layers(overrides)


def _file_layers(file: Path | None) -> list[Layer]:
    if file is None:
        return []
    with naming_file(file):
        return [(str(file), toml.read(file))]


def _environment_layers() -> list[Layer]:
    layers = []
    for variable, value in os.environ.items():
        match = _VARIABLE.fullmatch(variable)
        if match and value:
            path = [match[1], *match[2].split("__", _DEEPEST)]
            layers.append((f"${variable}", _nested(path, value)))
    return layers


def _override_layers(overrides: Iterable[str]) -> list[Layer]:
    layers = []
    for override in overrides:
        key, equals, value = override.partition("=")
        if not equals or not re.fullmatch(r"[\w -]*\.[\w. -]*", key):
            name = re.split(r"[^\w.-]", key)[0]  # the rest may be a secret
            raise DprepError(CODE, "write it as SECTION.NAME=VALUE", f"--set {name}")
        layers.append((f"--set {key}", _nested(key.split(".", _DEEPEST), value)))
    return layers


def defaults(craft: Spacecraft) -> Settings:
    """A spacecraft's own, whatever the environment says."""
    return _combine(_described(craft))[0].about(craft)


def _described(craft: Spacecraft) -> list[Layer]:
    source = f"the [defaults] of {craft.name}'s description"
    return [(source, _facts_of(craft)), (source, {str(k): v for k, v in craft.defaults.items()})]


def _facts_of(craft: Spacecraft) -> Tree:
    """The settings that follow from a description."""
    ids = {"spacecraft": craft.toolkit_id, "platform": craft.platform_letter}
    names = ids | {"object_names": tuple(dict.fromkeys((*craft.object_names, craft.toolkit_id)))}
    return {
        "edos": ids | craft.orbit.limits | {"interval_seconds": craft.packet.record_seconds},
        "fdd_attitude": names | {"layout": {"header_pattern": own_header_pattern(craft)}},
        "fdd_ephemeris": names | craft.orbit.limits | {"satellite_id": craft.fdd_satellite_id},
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


def _combine(layers: Iterable[Layer]) -> tuple[Settings, dict[str, str]]:
    """Settings from trees of values, and the source of each value for error messages."""
    tree, sources = _merged(layers)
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


def _merged(layers: Iterable[Layer]) -> tuple[Tree, dict[str, str]]:
    """One tree under the settings' own names, and the source of each dotted name. No value is
    checked yet."""
    tree: Tree = {}
    sources: dict[str, str] = {}
    for source, layer in layers:
        with naming_file(source):
            for name in _merge(tree, layer, Settings, prefix=""):
                sources.pop(name, None)  # so that the latest given comes last
                sources[name] = source
    return tree, sources


def _merge(tree: Tree, layer: Any, model: type[Section], prefix: str) -> list[str]:
    """Put a layer's values into `tree`. Returns the dotted names that it gives."""
    if not isinstance(layer, dict):
        raise DprepError(CODE, f"{prefix.rstrip('.')} must be a table of settings")
    given = []
    for key, value in layer.items():
        name = _name(key, model, prefix)
        given.append(prefix + name)
        kind = model.model_fields[name].annotation
        if isinstance(kind, type) and issubclass(kind, Section):
            given += _merge(tree.setdefault(name, {}), value, kind, f"{prefix}{name}.")
        elif name == "subscriptions":
            entries = value if isinstance(value, list) else [value]
            tree[name] = [_subscription(entry) for entry in entries]
        elif isinstance(value, dict):
            earlier = tree.get(name, model.model_fields[name].default)
            lowered = {inner.lower(): item for inner, item in value.items()}
            tree[name] = earlier | lowered if isinstance(earlier, dict) else lowered
        else:
            tree[name] = value
    return given


def _subscription(entry: Any) -> Tree:
    tree: Tree = {}
    _merge(tree, entry, Subscription, "subscriptions.")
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
