"""A set of stages, and the config that they and the models and proxy methods take between them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from operator import or_
from pathlib import Path
from typing import Annotated, Any

from pydantic import Field, create_model

from capmodel.engine.context import Context
from capmodel.engine.graph import Graph
from capmodel.engine.settings import Config, Settings
from capmodel.engine.stage import Stage
from capmodel.files.config.loading import read_settings, validated
from capmodel.files.config.values import option
from capmodel.files.store.folder import RunFolder
from capmodel.models.registry import MODELS
from capmodel.parallel import Pool
from capmodel.proxies.registry import METHODS
from capmodel.report.results.base import Results


@dataclass(frozen=True)
class Catalogue:
    stages: Mapping[str, Stage]  # in an order in which they can run

    @cached_property
    def root(self) -> type[Settings]:
        """The class of a whole config."""
        fields: dict[str, Any] = {}
        for name, kinds, tag in (("model", MODELS, "type"), ("proxy", METHODS, "method")):
            either: Any = Annotated[reduce(or_, kinds), Field(discriminator=tag)]
            fields[name] = either | None, option(None, str(Settings.model_fields[name].description))
        keys = [key for stage in self.stages.values() for key in stage.keys]
        for key in keys:
            default = None if key.optional else key.kind.model_construct()
            kind = key.kind | None if key.optional else key.kind
            fields[key.name] = kind, Field(default, alias=key.written, description=key.description)
        root: type[Settings] = create_model("Settings", __base__=Settings, __doc__=Settings.__doc__, **fields)
        root.ASKING = tuple(key.written or key.name for key in keys if key.asks)
        return root

    def load(self, path: Path, overrides: Sequence[str] = ()) -> Config:
        return Config(*read_settings(self.root, path, overrides))

    def validate(self, path: Path, contents: dict[str, Any]) -> Config:
        """A config built in memory. Its errors are reported against the file at `path`."""
        return Config(*validated(self.root, path, contents))

    def context(self, config: Config, out: Path, pool: Pool) -> Context:
        graph = Graph({name: stage.step(config.settings) for name, stage in self.stages.items()})
        return Context(config, graph, out, pool, {name: stage.cost for name, stage in self.stages.items()})

    def results(self, run: RunFolder, stages: Sequence[str] | None = None) -> Results:
        """The results of these stages, or of all that are current."""
        return Results(
            {name: self.stages[name].read(run.summary(name)) for name in stages or run.stages if name in self.stages}
        )
