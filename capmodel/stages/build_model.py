"""The `model` section to a model. A new model is one builder here and one entry in BUILDERS."""

import os
import shutil
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from capmodel.arrays import repeat
from capmodel.config import models as schema
from capmodel.config.loading import Config
from capmodel.config.values import sources
from capmodel.errors import InputError, Problems, located, some, suggest
from capmodel.formula import Formula
from capmodel.matching.programme import Programme
from capmodel.matching.solver import Solver
from capmodel.models.annuity import FACTORS as ANNUITY_FACTORS
from capmodel.models.annuity import AnnuityModel, LifeTable, build_annuity
from capmodel.models.command import CommandModel
from capmodel.models.formula import FormulaModel
from capmodel.models.handoff import HandoffModel
from capmodel.models.market import Market
from capmodel.models.matching import MatchingModel
from capmodel.models.nonlife import NonLifeModel, read_volumes
from capmodel.models.options import GuaranteeModel, PutModel
from capmodel.models.protocols import stated_total
from capmodel.models.python import PythonModel, PythonNested, PythonProgramme
from capmodel.models.savings import SavingsModel
from capmodel.models.user_code import UserFunction
from capmodel.risks.calibration import calibrate
from capmodel.risks.copulas import Copula
from capmodel.risks.correlation import EIGENVALUE_TOLERANCE, smallest_eigenvalue
from capmodel.risks.joint import Risks
from capmodel.risks.marginals import Parametric
from capmodel.stages.build_book import build_book, build_curve
from capmodel.stages.build_risks import read_matrix
from capmodel.stages.fingerprints import code_files, files_in
from capmodel.store.folder import PRIVATE
from capmodel.store.ledger import Ledger
from capmodel.tables.annuities import read_model_points
from capmodel.tables.mortality import read_mortality

# Models that come with risk factors of their own, and the value of those factors in the base scenario.
OWN_RISKS = {"nonlife": 1.0, "put": 0.0, "savings": 0.0}
# Part of a model's identity; 1 if it is not listed. Raise it with any correction to a built-in model's
# results, or ledgers would go on serving the old ones.
REVISIONS: dict[str, int] = {}


@dataclass(frozen=True)
class Site:
    """Where a model is being built."""

    config: Config
    base: dict[str, float]  # every factor, and its base value
    identity: str
    folder: Path  # the run folder
    portable: bool  # whether workers may lack our disk

    def require(self, names: Sequence[str]) -> None:
        if absent := [name for name in names if name not in self.base]:
            raise InputError(f"{self.config.where('model')}: needs the risk factor(s) {some(absent)}. Add them.")

    def among(self, names: Sequence[str]) -> tuple[str, ...]:
        """The factors that a model with fixed names can read. Any other is likely a misspelling."""
        for name in self.base:
            if name not in names:
                place = self.config.where("risks", "factors", name)
                raise InputError(f"{place}: this model has no such risk. {suggest(name, names)}")
        return tuple(name for name in names if name in self.base)


def is_nested(settings: Any) -> bool:
    return settings is not None and (
        settings.type in ("put", "guarantee", "savings") or getattr(settings, "nested", False)
    )


def _parameters(settings: schema.AnyModel) -> dict[str, Any]:
    return settings.model_dump(exclude={"type", "version"})


def _formula(settings: schema.FormulaSettings, site: Site) -> FormulaModel:
    if total := stated_total(settings.components):
        raise InputError(
            f"{site.config.where('model', 'components', total)}: components are added up, so a total among them "
            "would count twice. Remove it, or rename it if it is a part."
        )
    parts = {name: Formula(text) for name, text in settings.components.items()}
    whole = Formula(settings.loss) if settings.loss else None
    used: list[str] = []
    for name, formula in ({"": whole} if whole else parts).items():
        with located(site.config.where("model", *(("components", name) if name else ("loss",)))):
            used += formula.columns(site.base)
    return FormulaModel(tuple(dict.fromkeys(used)), whole, parts)


def _solved(programme: Programme, factors: tuple[str, ...], site: Site) -> MatchingModel:
    with located(site.config.where("model")):
        return MatchingModel(factors, programme, Solver.at_base(programme.layout, programme.data(repeat(site.base))[0]))


def _matching(settings: schema.MatchingSettings, site: Site) -> MatchingModel:
    book = build_book(site.config, settings, list(site.base))
    return _solved(book, book.factors, site)


def _python(settings: schema.PythonSettings, site: Site) -> Any:
    with located(site.config.where("model", "function")):
        files = [*code_files(settings), *(file for each in settings.inputs for file in files_in(each))]
        function = UserFunction.find(settings.function, settings.folder, files, portable=site.portable)
        function.load()
    factors = tuple(site.base)
    if settings.matching:
        return _solved(PythonProgramme.probe(function, site.base), factors, site)
    return (
        PythonNested(factors, function)
        if settings.nested
        else PythonModel(factors, function, settings.details, settings.batch)
    )


def _command(settings: schema.CommandSettings, site: Site) -> CommandModel:
    place, program = site.config.where("model", "command"), settings.command[0]
    if not all(any(slot in each for each in settings.command) for slot in ("{scenarios}", "{results}")):
        raise InputError(f'{place}: needs "{{scenarios}}" and "{{results}}" among its arguments, in quotes.')
    path = settings.folder / program
    if not (os.access(path, os.X_OK) if "/" in program else shutil.which(program)):
        remedy = "Check its path and PATH"
        if path.is_file():
            remedy = f"Write it as ./{program}" if os.access(path, os.X_OK) else f"Run `chmod +x {path}`"
        raise InputError(f"{place}: '{program}' is not an executable program. {remedy}.")
    options = settings.model_dump(include={"components", "batch", "timeout", "retries", "decimal"}, exclude_none=True)
    scratch = site.folder / PRIVATE / "command"
    return CommandModel(tuple(site.base), settings.command, settings.folder, scratch, site.identity, **options)


def _handoff(settings: schema.HandoffSettings, site: Site) -> HandoffModel:
    issued = Ledger(site.folder / "ledger" / site.identity / "requested", {"holds": "the ids of requested scenarios"})
    options = settings.model_dump(include={"requests", "results", "components", "batch", "decimal"})
    return HandoffModel(tuple(site.base), identity=site.identity, issued=issued, **options)


def _annuity(settings: schema.AnnuitySettings, site: Site) -> AnnuityModel:
    problems, tables = Problems(), {}
    for sex, basis in (("male", settings.male), ("female", settings.female)):
        with problems.caught():
            if basis.table:
                rates = read_mortality(sources(basis.table), sex, basis.table[0].column)
                tables[sex] = LifeTable.from_rates(*rates, basis.improvement, basis.table_age)
            elif basis.makeham:
                tables[sex] = LifeTable.makeham(*basis.makeham, basis.improvement, basis.table_age)
    with problems.caught():
        points = read_model_points(sources(settings.model_points))
    with problems.caught():
        curve = build_curve(settings.curve, site.config.settings.valuation_date)
    with problems.caught():
        site.among(ANNUITY_FACTORS)
    problems.raise_any()
    options = settings.model_dump(include={"matching_adjustment", "expense", "expense_inflation"})
    with located(site.config.where("model")):
        return build_annuity(points, tables, curve.discount(int(curve.years.max())), site.base, **options)


def _read_nonlife(settings: schema.NonLifeSettings, config: Config) -> NonLifeModel:
    lines, volumes, sds = read_volumes(sources(settings.volumes))
    correlation, place = read_matrix(config, settings.correlation, lines, "model", "correlation")
    if (smallest := smallest_eigenvalue(correlation)) < -EIGENVALUE_TOLERANCE:
        raise InputError(f"{place}: no lines can have these correlations: the smallest eigenvalue is {smallest:.4g}.")
    return NonLifeModel(lines, volumes, sds, correlation, settings.premium_reserve_correlation)


def _nonlife(settings: schema.NonLifeSettings, site: Site) -> NonLifeModel:
    model = _read_nonlife(settings, site.config)
    site.require(model.factors)
    return model


def _put(settings: schema.PutSettings, site: Site) -> PutModel:
    site.require(PutModel.factors)
    return PutModel(**_parameters(settings))


def _guarantee(settings: schema.GuaranteeSettings, site: Site) -> GuaranteeModel:
    return GuaranteeModel(site.among(GuaranteeModel.FACTORS), site.base, **_parameters(settings))


def _savings(settings: schema.SavingsSettings, site: Site) -> SavingsModel:
    site.require(SavingsModel.factors)
    given = _parameters(settings)
    keys = ("stock_volatility", "rate_volatility", "rate_reversion", "rate_mean", "correlation")
    model = SavingsModel(Market(*(given.pop(key) for key in keys)), **given)
    if not np.isfinite(model.base_own_funds).all():  # also values it once, here, and not in each worker
        raise InputError(f"{site.config.where('model')}: these parameters overflow. Give rates such as 0.03 or 3%.")
    return model


BUILDERS: dict[str, Callable[[Any, Site], Any]] = {
    "formula": _formula,
    "matching": _matching,
    "python": _python,
    "command": _command,
    "handoff": _handoff,
    "annuity": _annuity,
    "nonlife": _nonlife,
    "put": _put,
    "guarantee": _guarantee,
    "savings": _savings,
}


def own_risks(config: Config) -> Risks | None:
    """The risks that the model brings with it, if it does."""
    settings = config.settings.model
    if isinstance(settings, schema.NonLifeSettings):
        model = _read_nonlife(settings, config)
        marginals = {
            name: calibrate(settings.marginal, {"mean": 1.0, "sd": sd}) for name, sd in model.factor_sds.items()
        }
        correlation = tuple(map(tuple, model.factor_correlation.tolist()))
        return Risks(
            {**marginals}, Copula(settings.copula, correlation, settings.dof if settings.copula == "t" else None)
        )
    if settings is None or settings.type not in OWN_RISKS:
        return None
    names = PutModel.factors if settings.type == "put" else SavingsModel.factors
    return Risks(dict.fromkeys(names, Parametric("norm", {"loc": 0.0, "scale": 1.0})))
