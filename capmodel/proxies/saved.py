"""Saved proxies: `proxy.json`, with its large arrays in `proxy.npz`. Loading one runs no code.

A method's `SAVED` names each dataclass that its proxy is made of. Those names, and the classes' fields, are the file
format.
"""

import json
from collections.abc import Mapping
from contextlib import nullcontext
from dataclasses import fields
from pathlib import Path
from typing import Any

import numpy as np

from capmodel.arrays import Array
from capmodel.capital.bounds import Proxy
from capmodel.errors import InputError
from capmodel.files.store.files import require_known_format
from capmodel.files.store.folder import RunFolder
from capmodel.formula import Formula
from capmodel.proxies.regression.proxy import RegressionProxy
from capmodel.version import FORMAT_VERSION

Kinds = Mapping[str, Any]

_LARGEST_INLINE = 2_000  # an array with more entries goes in proxy.npz


def save_proxy(folder: Path, proxy: Proxy) -> None:
    arrays: dict[str, Any] = {}
    record = {"format_version": FORMAT_VERSION, "proxy": _encode(proxy, arrays, _kinds())}
    (folder / "proxy.json").write_text(json.dumps(record, allow_nan=False) + "\n", encoding="utf-8")
    if arrays:
        np.savez(folder / "proxy.npz", **arrays)


def proxy_stage(run: RunFolder) -> str | None:
    """The current stage that holds the run's proxy."""
    return next(
        (stage for stage in run.known if "proxy.json" in run.manifest(stage).get("files", ()) and not run.fault(stage)),
        None,
    )


def load_proxy(run: RunFolder) -> Proxy:
    stage = proxy_stage(run)
    if stage is None:
        raise InputError(f"{run.path}: holds no current proxy. Run `capmodel proxy-fit` on its config.")
    path = run.file(stage, "proxy.json")
    record = json.loads(path.read_bytes())
    require_known_format(record["format_version"], path)
    stored = "proxy.npz" in run.manifest(stage)["files"]
    with np.load(path.with_suffix(".npz"), allow_pickle=False) if stored else nullcontext({}) as arrays:
        proxy: Proxy = _decode(record["proxy"], arrays, _kinds())
    return proxy


def as_regression(proxy: Proxy) -> RegressionProxy | None:
    """The proxy, if it is fitted straight to the loss, and so can be carried to another date."""
    return proxy if isinstance(proxy, RegressionProxy) else None


def as_polynomials(proxy: Proxy) -> RegressionProxy | None:
    """The proxy, if it has terms that can be compared."""
    regression = as_regression(proxy)
    return regression if regression and regression.polynomials else None


def load_regression(path: Path) -> RegressionProxy:
    proxy = as_regression(load_proxy(RunFolder.open(path)))
    if proxy is None:
        raise InputError(
            f"{path}: its proxy is not a polynomial or network fitted to the loss. Give a run that has one."
        )
    return proxy


def _kinds() -> Kinds:
    """The dataclasses that may be saved, by their names in the file."""
    from capmodel.proxies.registry import METHODS  # its modules import this one

    return {name: kind for method in METHODS for name, kind in method.SAVED.items()}


def _encode(value: Any, arrays: dict[str, Array], kinds: Kinds) -> Any:
    if isinstance(value, np.ndarray):
        if 0 < value.size <= _LARGEST_INLINE:
            return {"kind": "array", "values": value.tolist()}
        arrays[f"array_{len(arrays)}"] = value
        return {"kind": "stored", "name": f"array_{len(arrays) - 1}"}
    if isinstance(value, Formula):
        return {"kind": "formula", "text": value.text}
    if isinstance(value, dict):
        return {"kind": "mapping", "items": {key: _encode(each, arrays, kinds) for key, each in value.items()}}
    if isinstance(value, tuple):
        return [_encode(each, arrays, kinds) for each in value]
    for kind, holder in kinds.items():
        if type(value) is holder:
            return {"kind": kind} | {
                each.name: _encode(getattr(value, each.name), arrays, kinds) for each in fields(holder)
            }
    return value.item() if isinstance(value, np.generic) else value


def _decode(value: Any, arrays: Any, kinds: Kinds) -> Any:
    match value:
        case list():
            return tuple(_decode(each, arrays, kinds) for each in value)
        case {"kind": "array", "values": values}:
            return np.array(values)
        case {"kind": "stored", "name": name}:
            return arrays[name]
        case {"kind": "formula", "text": text}:
            return Formula(text)
        case {"kind": "mapping", "items": items}:
            return {key: _decode(each, arrays, kinds) for key, each in items.items()}
        case {"kind": kind, **parts}:
            return kinds[kind](**{str(name): _decode(each, arrays, kinds) for name, each in parts.items()})
    return value
