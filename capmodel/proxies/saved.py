"""Saving and loading the proxies of every method."""

from pathlib import Path

from capmodel.capital.bounds import Proxy
from capmodel.errors import InputError
from capmodel.files.store.folder import RunFolder
from capmodel.proxies.file_format import Kinds, read_proxy, write_proxy
from capmodel.proxies.regression.proxy import RegressionProxy


def _kinds() -> Kinds:
    from capmodel.proxies.registry import METHODS  # its modules import this one

    return {name: kind for method in METHODS for name, kind in method.SAVED.items()}


def save_proxy(folder: Path, proxy: Proxy) -> None:
    write_proxy(folder, proxy, _kinds())


def load_proxy(run: RunFolder) -> Proxy:
    return read_proxy(run, _kinds())


def as_polynomials(proxy: Proxy) -> RegressionProxy | None:
    """The proxy, if it has terms that can be compared or carried to another date."""
    return proxy if isinstance(proxy, RegressionProxy) else None


def load_regression(path: Path) -> RegressionProxy:
    proxy = as_polynomials(load_proxy(RunFolder.open(path)))
    if proxy is None:
        raise InputError(f"{path}: its proxy is not a polynomial fitted to the loss. Give a run that has one.")
    return proxy
