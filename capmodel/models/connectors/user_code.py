"""Finds, fingerprints, ships and calls a firm's Python function."""

import ast
import atexit
import hashlib
import importlib
import importlib.util
import inspect
import os
import re
import shutil
import sys
import tempfile
import threading
import traceback
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import chdir, contextmanager, redirect_stdout
from copy import deepcopy
from dataclasses import dataclass, field
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np

from capmodel.arrays import Array, Columns
from capmodel.errors import InputError, RunError, suggest
from capmodel.files.tables.decoding import read_bytes

# The working folder, the import path and standard output belong to the whole process.
_LOCK = threading.RLock()
_LOADED: dict[str, tuple[Path, Path, Callable[..., Any]]] = {}
_MODULES: dict[str, ModuleType] = {}  # those that were loaded from a file
_HELPERS: set[str] = set()

_LONGEST_SCRIPT = 2**22  # bytes; a longer file with no suffix is a compiled program

ONE_AT_A_TIME = "If it values one scenario at a time, set `vectorised: false` under `model`."
# What Python, NumPy and pandas say when code written for one number is given many.
_GIVEN_ARRAYS = re.compile(
    r"truth value of an? (array|Series)|arrays? can be converted to (a )?Python scalar|only integer scalar arrays"
    r"|numpy\.ndarray doesn't define __round__|unhashable type: 'numpy\.ndarray'|passed to numpy\.ndarray\.__format__"
)


class FunctionFailed(RunError):
    """The function raised, which may be one scenario's doing."""


def own_copy(factors: Columns) -> dict[str, Array]:
    """The function may change its arguments in place."""
    return {name: np.array(values) for name, values in factors.items()}


def source_files(target: str, folder: Path) -> list[Path]:
    """The function's file or module, then the files beside it that it imports, directly or not."""
    if target.endswith(".py"):
        found = [folder / target.replace("\\", "/")]
        root = found[0].parent
    else:
        with _inside(folder, folder):
            try:
                spec = importlib.util.find_spec(target)
            except (ImportError, ValueError):
                spec = None
        if spec is None or not spec.origin or not Path(spec.origin).is_file():
            raise InputError(f"no module '{target}' is installed. For a file, write {target}.py:NAME.")
        found = [Path(spec.origin)]
        root = found[0].parents[target.count(".") + (found[0].name == "__init__.py")]
    roots = [root]
    for path in found:
        found += [each for each in _imported(path, roots, folder) if each not in found]
    return found


def imported_further(files: Sequence[Path], folder: Path, roots: Sequence[Path] = ()) -> list[Path]:
    """These files, then all that they import, also from `roots` and from folders whose paths they join from parts.

    A file of any name is read as Python if it can be. Installed packages are not searched.
    """
    found, searched = list(files), [*(each.parent for each in files[:1]), *roots]
    for path in found:
        if _is_installed(path) or path.suffix not in (".py", ".pyw", ""):
            continue
        try:
            with warnings.catch_warnings(action="ignore"):
                nodes = list(ast.walk(ast.parse(read_bytes(path, _LONGEST_SCRIPT))))
        except (SyntaxError, ValueError):
            continue
        if _changes_import_path(nodes):
            starts = (folder, path.parent, path.parent.parent)
            named = (start / text for text in sorted(_joined_paths(nodes)) for start in starts)
            searched += [each for each in named if os.path.isdir(each) and not _is_installed(each)]
        found += [each for each in _modules(nodes, path, searched, installed=False) if each not in found]
    return found


def _is_installed(path: Path) -> bool:
    return bool({"site-packages", "dist-packages"} & set(path.parts))


def _changes_import_path(nodes: Sequence[ast.AST]) -> bool:
    return any(isinstance(node, ast.Attribute) and ast.unparse(node) == "sys.path" for node in nodes)


def _joined_paths(nodes: Sequence[ast.AST]) -> set[str]:
    """The texts within each call or operation as one path, as in `join("src", "lib")` and `here / "src" / "lib"`."""
    paths = set()
    for node in nodes:
        if isinstance(node, ast.Call | ast.BinOp):
            constants = [each for each in ast.walk(node) if isinstance(each, ast.Constant)]
            constants.sort(key=lambda each: (each.lineno, each.col_offset))
            if texts := [each.value for each in constants if isinstance(each.value, str)]:
                paths |= {"/".join(texts), "/".join(texts).lstrip("/")}
    return paths


def _imported(path: Path, roots: list[Path], folder: Path) -> list[Path]:
    """The files that it imports. Any folder that it names while changing `sys.path` is added to `roots`."""
    if path.suffix != ".py":
        return []
    try:
        nodes = list(ast.walk(ast.parse(read_bytes(path))))
    except (SyntaxError, ValueError) as error:
        if isinstance(error, InputError):
            raise
        raise InputError(f"{path}, line {getattr(error, 'lineno', 1)}: {error.args[0]}. Mend the Python.") from None
    # In a folder of installed packages, the others are not part of this model.
    installed = roots[0].name in ("site-packages", "dist-packages")
    if not installed and _changes_import_path(nodes):
        texts = {node.value for node in nodes if isinstance(node, ast.Constant) and isinstance(node.value, str)}
        named = (start / text for text in sorted(texts) for start in (folder, path.parent, path.parent.parent))
        roots += [each for each in named if os.path.isdir(each) and "site-packages" not in each.parts]
    return _modules(nodes, path, roots, installed=installed)


def _modules(nodes: Sequence[ast.AST], path: Path, roots: Sequence[Path], *, installed: bool) -> list[Path]:
    """The files under `roots` that a file's import statements name."""
    root, modules = roots[0], []
    for node in nodes:
        if isinstance(node, ast.Import):
            modules += [(start, alias.name) for start in roots for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            for start in [path.parents[node.level - 1]] if node.level else roots:
                modules += [(start, f"{node.module or ''}.{alias.name}".strip(".")) for alias in node.names]
    files = []
    for start, module in modules:
        parts = module.split(".")
        for stem in (start.joinpath(*parts[:count]) for count in range(1, len(parts) + 1)):
            if not installed or stem.relative_to(root).parts[0] == path.relative_to(root).parts[0]:
                files += [each for each in (stem.with_suffix(".py"), stem / "__init__.py") if each.is_file()]
    return list(dict.fromkeys(Path(os.path.normpath(each)) for each in files))


@contextmanager
def _inside(folder: Path, imports: Path) -> Iterator[None]:
    """Run user code in its own folder, with whatever it prints kept out of our results."""
    with _LOCK, chdir(folder), redirect_stdout(sys.stderr):
        sys.path.insert(0, str(imports))
        try:
            yield
        finally:
            sys.path.remove(str(imports))


def _module_name(path: Path) -> str | None:
    """The file's own name, by which the processes that it spawns can import it; unless another module has that."""
    taken = path.stem in sys.modules or path.stem in sys.stdlib_module_names
    return path.stem if "." not in path.stem and not taken else None


@contextmanager
def _importable(module: ModuleType | None) -> Iterator[None]:
    """Let pickle find what the module defines. Two models may have files of one name, so it is there only meanwhile."""
    if module is None:
        yield
        return
    earlier = sys.modules.get(module.__name__)
    sys.modules[module.__name__] = module
    try:
        yield
    finally:
        sys.modules.pop(module.__name__, None)
        if earlier is not None:
            sys.modules[module.__name__] = earlier


def _as_reached(path: Path, folder: Path) -> Path:
    """Where a worker must put a file for the function to find it: at a link's own place, and not its target's."""
    inside = path.is_relative_to(folder) and ".." not in path.relative_to(folder).parts
    return folder.resolve() / path.relative_to(folder) if inside else path.resolve()


@dataclass(frozen=True)
class UserFunction:
    target: str  # a path that ends in .py, or a module's name
    name: str
    folder: Path
    identity: str
    bundle: dict[Path, bytes] = field(default_factory=dict)  # its files, for workers with no shared disk
    keywords: dict[str, Any] = field(default_factory=dict)

    @classmethod
    def find(cls, spec: str, folder: Path, files: Sequence[Path], *, portable: bool) -> "UserFunction":
        """`files` are its sources and declared inputs."""
        target, _, name = spec.rpartition(":")
        digest = hashlib.sha256(f"{spec}\0{folder}\0{portable}".encode(errors="backslashreplace"))
        for path in files:
            with path.open("rb") as file:
                digest.update(hashlib.file_digest(file, "sha256").digest())
        bundle = {_as_reached(path, folder): path.read_bytes() for path in files} if portable else {}
        return cls(target.replace("\\", "/"), name, folder.resolve(), digest.hexdigest(), bundle)

    def __call__(self, *arguments: Any) -> Any:
        folder, imports, function = self.load()
        with _inside(folder, imports), _importable(_MODULES.get(self.identity)):
            try:
                return function(*arguments, **deepcopy(self.keywords))
            except (Exception, SystemExit) as error:
                if isinstance(error, TypeError) and error.__traceback__ and not error.__traceback__.tb_next:
                    raise self._cannot_be_called(error) from error
                given_arrays = any(isinstance(each, np.ndarray) for each in arguments[0].values())
                if given_arrays and len(arguments) == 1 and _GIVEN_ARRAYS.search(str(error)):
                    raise RunError(
                        f"{self} was given an array of scenarios for each factor, and failed. {ONE_AT_A_TIME}\n"
                        f"{_own_traceback(error)}"
                    ) from error
                raise FunctionFailed(f"{self} raised:\n{_own_traceback(error)}") from error

    def check_takes(self, positional: int) -> None:
        """Load it, and refuse it if its signature does not take so many arguments and the keywords."""
        function = self.load()[2]
        try:
            signature = inspect.signature(function, follow_wrapped=False)
        except (TypeError, ValueError):
            return  # compiled functions may not say
        try:
            signature.bind(*[None] * positional, **self.keywords)
        except TypeError as error:
            raise self._cannot_be_called(error) from None

    def _cannot_be_called(self, error: TypeError) -> InputError:
        return InputError(
            f"{self} cannot be called: {error}. It must take (factors), or with `nested: true` "
            "(factors, n_inner, rng), and then a keyword for each of the model's `parameters`."
        )

    def __str__(self) -> str:
        return f"{self.target}:{self.name}"

    def load(self) -> tuple[Path, Path, Callable[..., Any]]:
        """Its working folder, the folder that it imports from, and the function itself."""
        with _LOCK:
            if self.identity not in _LOADED:
                folder = self._unpack() if self.bundle else self.folder
                imports = (folder / self.target).parent if self.target.endswith(".py") else folder
                with _inside(folder, imports):
                    module = self._import(folder, imports)
                function = getattr(module, self.name, None)
                if not callable(function):
                    names = [name for name, each in vars(module).items() if callable(each)]
                    raise InputError(f"{self.target} has no function '{self.name}'. {suggest(self.name, names)}")
                _LOADED[self.identity] = folder, imports, function
            return _LOADED[self.identity]

    def _import(self, folder: Path, imports: Path) -> Any:
        # A long-lived worker may hold an earlier version of the files beside the function.
        while _HELPERS:
            sys.modules.pop(_HELPERS.pop(), None)
        importlib.invalidate_caches()
        before, cached, sys.dont_write_bytecode = set(sys.modules), sys.dont_write_bytecode, True
        try:
            if not self.target.endswith(".py"):
                return importlib.import_module(self.target)
            path = folder / self.target
            module = _MODULES[self.identity] = ModuleType(_module_name(path) or f"_capmodel_{self.identity}")
            module.__file__ = str(path)
            with _importable(module):
                exec(compile(path.read_bytes(), path, "exec"), vars(module))
            return module
        except (Exception, SystemExit) as error:
            raise RunError(f"{self.target} cannot be imported.\n{_own_traceback(error)}") from error
        finally:
            sys.dont_write_bytecode = cached
            for name in set(sys.modules) - before:
                file = Path(getattr(sys.modules[name], "__file__", None) or "/")
                if file.is_relative_to(imports) and "site-packages" not in file.parts:
                    _HELPERS.add(name)

    def _unpack(self) -> Path:
        """Lay the bundle out under a temporary root, as it lay under the real one."""
        root = Path(tempfile.mkdtemp(prefix="capmodel-"))
        atexit.register(shutil.rmtree, root, ignore_errors=True)
        for path, content in self.bundle.items():
            copy = root / path.relative_to(path.anchor)
            copy.parent.mkdir(parents=True, exist_ok=True)
            copy.write_bytes(content)
        folder = root / self.folder.relative_to(self.folder.anchor)
        folder.mkdir(parents=True, exist_ok=True)
        return folder


def _own_traceback(error: BaseException) -> str:
    """The last few frames of the user's code, without ours."""
    frames = [each for each in traceback.extract_tb(error.__traceback__) if each.filename != __file__]
    return "".join([*traceback.format_list(frames[-4:]), *traceback.format_exception_only(error)]).rstrip()
