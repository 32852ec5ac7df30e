"""Builds the marginals, the copula and the base scenario that a `risks` section states."""

from capmodel.errors import InputError, Problems, located, suggest
from capmodel.files.config.loading import Where
from capmodel.files.config.values import sources
from capmodel.files.tables.scenarios import read_scenarios
from capmodel.risks.copulas.build import build_copula
from capmodel.risks.joint import Risks, Sampler
from capmodel.risks.marginals.build import build_marginal
from capmodel.risks.scenarios import Scenarios
from capmodel.risks.settings import CopulaSettings, Factor, RiskSettings


def build_scenarios(
    settings: RiskSettings, seed: int, where: Where, own: Risks | None = None, own_base: float = 0.0
) -> Scenarios:
    """`own` are the risks that the model brings, which serve if the config names no factors."""
    table, sampler = None, None
    repair: dict[str, float] = {}
    if settings.file:
        table = read_scenarios(sources(settings.file), settings.weights)
        names = list(table.labels)
    else:
        if settings.factors:
            own, repair = _build_risks(where, settings.factors, settings.copula)
        elif own is None:
            raise InputError(f"{where('risks')}: give `factors` to draw scenarios, or a `file` of them.")
        elif "copula" in settings.model_fields_set:
            raise InputError(f"{where('risks', 'copula')}: this model brings its own. Give `factors` too.")
        sampler, names = (
            Sampler(own, settings.scenarios, seed, settings.sampling),
            list(own.marginals),
        )
    for name in settings.base:
        if name not in names:
            raise InputError(f"{where('risks', 'base', name)}: is not a factor. {suggest(name, names)}")
    return Scenarios(dict.fromkeys(names, own_base) | settings.base, sampler, table, repair, tuple(settings.base))


def _build_risks(where: Where, factors: dict[str, Factor], settings: CopulaSettings) -> tuple[Risks, dict[str, float]]:
    problems, marginals = Problems(), {}
    for name, factor in factors.items():
        with problems.caught(), located(where("risks", "factors", name)):
            marginals[name] = build_marginal(name, factor)
    with problems.caught():
        copula, repair = build_copula(where, settings, list(factors))
    problems.raise_any()
    return Risks(marginals, copula), repair
