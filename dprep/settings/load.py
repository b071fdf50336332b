"""Settings from a TOML file, the environment and `--set`; the later wins."""

import difflib
import os
import re
import tomllib
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from dprep import segments
from dprep.errors import DprepError, blaming
from dprep.settings.section import Section
from dprep.settings.station import Settings, Subscription
from dprep.terra import Pge
from dprep.text import read_text

Tree = dict[str, Any]
CODE = "DPREP_E_BAD_INPUT_PARAM"
_VARIABLE = re.compile(r"DPREP_(EDOS|FDD_ATTITUDE|FDD_EPHEMERIS|STATION|MAIL|WEB)__?(\w+)")


def load(
    file: Path | None = None, overrides: Iterable[str] = (), pcf: tuple[str, Tree] | None = None
) -> Settings:
    """`pcf` is a PCF's name and parameters, which only `overrides` outrank."""
    layers: list[tuple[str, Tree]] = []
    if file:
        with blaming(file):
            layers.append((str(file), _toml(read_text(file, CODE))))
    for variable, value in os.environ.items():
        if (match := _VARIABLE.fullmatch(variable)) and value:
            layers.append((f"${variable}", _nested([match[1], *match[2].split("__")], value)))
    if pcf:
        layers.append(pcf)
    for override in overrides:
        key, equals, value = override.partition("=")
        if not equals or "." not in key:
            raise DprepError(CODE, "write it as SECTION.NAME=VALUE", f"--set {key}")
        layers.append((f"--set {key}", _nested(key.split("."), value)))
    settings = _combine(layers)
    for pge in Pge:
        if settings.of(pge).segment_seconds != segments.SECONDS and not pcf:
            cause = f"{pge.section}.segment_seconds must be 7200 except in a PCF"
            raise DprepError(CODE, cause, str(file or ""))
    return settings


def _combine(layers: Iterable[tuple[str, Tree]]) -> Settings:
    """Settings from trees of values, each with the name of its source for error messages."""
    tree: Tree = {}
    sources: dict[str, str] = {}
    for source, layer in layers:
        with blaming(source):
            _merge(tree, layer, Settings, "", sources, source)
    try:
        return Settings.model_validate(tree)
    except ValidationError as error:
        fault = error.errors()[0]
        path = [str(part) for part in fault["loc"]]
        known = (".".join(path[:depth]) for depth in range(len(path), 0, -1))
        source = next((sources[key] for key in known if key in sources), "")
        cause = f"{'.'.join(path)}: {fault['msg'].removeprefix('Value error, ')}"
        raise DprepError(CODE, cause, source) from None


def _toml(text: str) -> Tree:
    # TOML allows only `true` and `false`, but people write `True`.
    text = re.sub(r"(?im)^([^\"'#\n]*=\s*)(true|false)\b", lambda m: m[1] + m[2].lower(), text)
    try:
        return tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise DprepError(CODE, f"not valid TOML: {error}") from None


def _nested(path: list[str], value: Any) -> Any:
    return {path[0]: _nested(path[1:], value)} if path else value


def _merge(
    tree: Tree, layer: Any, model: type[Section], prefix: str, sources: dict[str, str], source: str
) -> Tree:
    if not isinstance(layer, dict):
        raise DprepError(CODE, f"{prefix.rstrip('.')} must be a table of settings")
    for key, value in layer.items():
        name = _name(key, model, prefix)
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
