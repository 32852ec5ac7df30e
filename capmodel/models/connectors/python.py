"""A firm's Python function as a model: of losses, of inner samples, or of matching data."""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import AfterValidator, model_validator

from capmodel.arrays import Array, Columns, length, repeat, slices, take
from capmodel.errors import RunError, located, suggest
from capmodel.files.config.values import Names, option
from capmodel.files.store.files import files_in
from capmodel.models.base import BuildContext, Traits
from capmodel.models.connectors.function import PythonModel
from capmodel.models.connectors.returned import by_scenario, shaped
from capmodel.models.connectors.settings import InConfigFolder
from capmodel.models.connectors.user_code import UserFunction, imported_further, own_copy, source_files
from capmodel.models.matching.programme import Layout
from capmodel.models.matching.programme_model import MatchingModel
from capmodel.models.protocols import OWN_FUNDS, Model, NestedModel


@dataclass(frozen=True)
class PythonNested(NestedModel):
    """`inner(factors, n_inner, rng)` returns (scenarios, n_inner) samples of the loss."""

    factors: tuple[str, ...]
    function: UserFunction

    def inner(self, factors: Columns, n_inner: int, rng: np.random.Generator) -> Array:
        result = self.function(own_copy(factors), n_inner, rng)
        samples = by_scenario(self.function, "inner samples", result, (length(factors), n_inner))
        if not np.isfinite(samples).all():
            raise RunError(f"{self.function} returned an inner sample that is not finite. Make it valid for all risks.")
        return samples


@dataclass(frozen=True)
class PythonProgramme:
    """`data(factors)` returns `A`, `b` and `c`, and may add `depends`, `assets` and `rows`."""

    function: UserFunction
    layout: Layout
    groups: dict[tuple[str, ...], Array]

    @classmethod
    def probe(cls, function: UserFunction, base: Mapping[str, float]) -> "PythonProgramme":
        result = function(repeat(base))
        if not isinstance(result, Mapping) or not {"A", "b", "c"} <= set(result) or np.ndim(result["A"]) < 2:
            raise RunError(f"{function} must return a mapping with A (scenarios, rows, assets), b and c.")
        layout = Layout.plain(*np.shape(result["A"])[-2:])
        for key in ("rows", "assets"):
            names = tuple(map(str, result.get(key, getattr(layout, key))))
            if len(set(names)) != len(getattr(layout, key)):
                raise RunError(f"{function} must give one distinct name in '{key}' for each of A's {key}.")
            layout = replace(layout, **{key: names})  # type: ignore[arg-type]
        masks = {name: np.zeros(layout.entries, dtype=bool) for name in base}
        for index, part in enumerate("Abc"):
            declared = result.get("depends", {}).get(part, list(base))
            for name in [declared] if isinstance(declared, str) else declared:
                if name not in base:
                    raise RunError(f"{function} says that {part} depends on '{name}'. {suggest(name, base)}")
                try:
                    layout.split(masks[name])[index][...] = declared[name] if isinstance(declared, Mapping) else True
                except ValueError:
                    raise RunError(f"{function}: the mask of '{name}' must have the shape of one {part}.") from None
        groups = defaultdict(list)
        for entry, flags in enumerate(zip(*masks.values(), strict=True)):
            groups[tuple(name for name, flag in zip(masks, flags, strict=True) if flag)].append(entry)
        return cls(function, layout, {names: np.array(entries) for names, entries in groups.items()})

    def dependence(self) -> dict[tuple[str, ...], Array]:
        return self.groups

    def data(self, factors: Columns) -> Array:
        result, count = self.function(own_copy(factors)), length(factors)
        rows, assets = len(self.layout.rows), len(self.layout.assets)
        shapes = {"A": (count, rows, assets), "b": (count, rows), "c": (count, assets)}
        return self.layout.join(*(shaped(self.function, key, result[key], shapes[key], spread=True) for key in shapes))

    def chunks(self, factors: Columns) -> Iterator[Array]:
        return (self.data(take(factors, rows)) for rows in slices(length(factors), self.layout.chunk))


def _has_colon(text: str) -> str:
    if not text.rpartition(":")[0] or not text.rpartition(":")[2].isidentifier():
        raise ValueError("write it as `file.py:name` or `package.module:name`")
    return text


class PythonSettings(InConfigFolder):
    """A function of the firm's own."""

    type: Literal["python"]
    function: Annotated[str, AfterValidator(_has_colon)] = option(..., "`file.py:name` or `package.module:name`.")
    nested: bool = option(False, "The function draws inner samples: `inner(factors, n_inner, rng)`.")
    matching: bool = option(False, "The function returns a matching programme's `A`, `b`, `c` and `depends`.")
    vectorised: bool = option(True, "`false` calls it once for each scenario, with a dict of floats.")
    details: Names = option((), "Keys of the returned mapping that are kept but are not components of the loss.")

    OPERATIONAL = (*InConfigFolder.OPERATIONAL, "vectorised")

    @model_validator(mode="after")
    def _one_protocol(self) -> Self:
        if self.nested and self.matching:
            raise ValueError("a function is `nested` or `matching`, not both")
        plain_only = {
            "returns": self.returns == OWN_FUNDS,
            "vectorised": not self.vectorised,
            "on_failure": self.on_failure != "stop",
            "noise": self.noise is not None,
        }
        for key, stated in plain_only.items():
            if stated and (self.nested or self.matching):
                raise ValueError(f"`{key}` has no effect on a `nested` or `matching` function. Remove it")
        if self.returns == OWN_FUNDS and OWN_FUNDS in self.details:
            raise ValueError("`own_funds` is what the function returns, so it cannot be one of its `details`")
        return self

    @property
    def traits(self) -> Traits:
        return replace(super().traits, nested=self.nested, programme=self.matching, from_base=self.matching)

    def portable(self) -> dict[str, Any]:
        return {"function": self.function.replace("\\", "/")}

    def code_files(self) -> list[Path]:
        return source_files(self.function.rpartition(":")[0], self.folder)

    def further_code_files(self) -> list[Path]:
        known = self.code_files()
        return [each for each in imported_further(known, self.folder) if each not in known]

    def build(self, context: BuildContext) -> Model:
        with located(context.where("model", "function")):
            inputs = [file for each in self.inputs for file in files_in(each)]
            files = [*self.code_files(), *self.further_code_files(), *inputs]
            function = UserFunction.find(self.function, self.folder, files, portable=context.portable)
            function = replace(function, keywords=self.parameters)
            function.check_takes(3 if self.nested else 1)
        factors = tuple(context.base)
        if self.matching:
            return MatchingModel.solved(factors, PythonProgramme.probe(function, context.base), context)
        if self.nested:
            return PythonNested(factors, function)
        return PythonModel(
            factors, function, self.details, self.batch, self.returns, self.vectorised, context.base, context.ledger
        )
