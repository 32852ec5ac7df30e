"""Saved proxies: `proxy.json`, with its large arrays in `proxy.npz`. Loading one runs no code.

The names in `_KINDS`, and the fields of those classes, are the file format.
"""

import json
from dataclasses import fields
from pathlib import Path
from typing import Any

import numpy as np

from capmodel.arrays import Array
from capmodel.errors import InputError
from capmodel.formula import Formula
from capmodel.matching.book import Book
from capmodel.matching.highs import Vertex
from capmodel.matching.programme import Layout
from capmodel.matching.solver import Solver
from capmodel.proxy.base import Proxy
from capmodel.proxy.chebyshev import DataProxy, Group
from capmodel.proxy.domain import Domain
from capmodel.proxy.envelope import Envelope
from capmodel.proxy.given import GivenProxy
from capmodel.proxy.matching import MatchingProxy
from capmodel.proxy.polynomial import Polynomial
from capmodel.proxy.regression import RegressionProxy
from capmodel.proxy.screen import ScreenProxy
from capmodel.store.files import require_known_format
from capmodel.store.folder import RunFolder
from capmodel.version import FORMAT_VERSION

_KINDS: dict[str, Any] = {
    "given": GivenProxy,
    "regression": RegressionProxy,
    "matching": MatchingProxy,
    "screen": ScreenProxy,
    "polynomial": Polynomial,
    "envelope": Envelope,
    "domain": Domain,
    "data": DataProxy,
    "group": Group,
    "solver": Solver,
    "layout": Layout,
    "vertex": Vertex,
    "book": Book,
}
_LARGEST_INLINE = 2_000


def save_proxy(folder: Path, proxy: Proxy) -> None:
    arrays: dict[str, Any] = {}
    record = {"format_version": FORMAT_VERSION, "proxy": _encode(proxy, arrays)}
    (folder / "proxy.json").write_text(json.dumps(record, allow_nan=False) + "\n", encoding="utf-8")
    if arrays:
        np.savez(folder / "proxy.npz", **arrays)


def proxy_stage(run: RunFolder) -> str | None:
    """The current stage that holds the run's proxy."""
    return next((stage for stage in ("roll-forward", "proxy-fit") if run.fault(stage) is None), None)


def load_proxy(run: RunFolder) -> Proxy:
    stage = proxy_stage(run)
    if stage is None:
        raise InputError(f"{run.path}: holds no current proxy. Run `capmodel proxy-fit` on its config.")
    path = run.file(stage, "proxy.json")
    record = json.loads(path.read_bytes())
    require_known_format(record["format_version"], path)
    if "proxy.npz" not in run.manifest(stage)["files"]:
        return _decode(record["proxy"], {})
    with np.load(path.with_suffix(".npz"), allow_pickle=False) as arrays:
        return _decode(record["proxy"], arrays)


def load_regression(path: Path) -> RegressionProxy:
    proxy = load_proxy(RunFolder.open(path))
    if not isinstance(proxy, RegressionProxy):
        raise InputError(f"{path}: its proxy is not a polynomial fitted to the loss. Give a run that has one.")
    return proxy


def _encode(value: Any, arrays: dict[str, Array]) -> Any:
    if isinstance(value, np.ndarray):
        if 0 < value.size <= _LARGEST_INLINE:
            return {"kind": "array", "values": value.tolist()}
        arrays[f"array_{len(arrays)}"] = value
        return {"kind": "stored", "name": f"array_{len(arrays) - 1}"}
    if isinstance(value, Formula):
        return {"kind": "formula", "text": value.text}
    if isinstance(value, dict):
        return {"kind": "mapping", "items": {key: _encode(each, arrays) for key, each in value.items()}}
    if isinstance(value, tuple):
        return [_encode(each, arrays) for each in value]
    for kind, holder in _KINDS.items():
        if type(value) is holder:
            return {"kind": kind} | {each.name: _encode(getattr(value, each.name), arrays) for each in fields(holder)}
    return value.item() if isinstance(value, np.generic) else value


def _decode(value: Any, arrays: Any) -> Any:
    match value:
        case list():
            return tuple(_decode(each, arrays) for each in value)
        case {"kind": "array", "values": values}:
            return np.array(values)
        case {"kind": "stored", "name": name}:
            return arrays[name]
        case {"kind": "formula", "text": text}:
            return Formula(text)
        case {"kind": "mapping", "items": items}:
            return {key: _decode(each, arrays) for key, each in items.items()}
        case {"kind": kind, **parts}:
            return _KINDS[kind](**{str(name): _decode(each, arrays) for name, each in parts.items()})
    return value
