"""`check`: read the config and every table that it names, and report all problems at once."""

from capmodel.config.models import MatchingSettings
from capmodel.config.proxies import ChebyshevSettings, GivenSettings, RegressionSettings
from capmodel.errors import Problems, located
from capmodel.stages.build_book import build_book
from capmodel.stages.context import Context, Summary, has_risks
from capmodel.stages.runner import stages_for


def check(context: Context) -> Summary:
    settings, problems, stages = context.settings, Problems(), []
    with problems.caught():
        stages = stages_for(context, "run")
    summary: Summary = {"ok": True, "stages": stages}
    factors_known = False
    with problems.caught():
        if has_risks(settings):
            if context.scenarios.table:
                for _ in context.scenarios.table.blocks():
                    pass
            summary |= {"scenarios": context.scenarios.count, "factors": list(context.base)}
        factors_known = True
        if has_risks(settings):
            summary["level"] = context.measure.level
    with problems.caught():
        if settings.model and factors_known:
            context.fingerprints.of(settings.model)
            summary["model"] = context.model and settings.model.type
        elif isinstance(settings.model, MatchingSettings):
            build_book(context.config, settings.model, None)
    checks = (
        [_proxy, _roll_forward, _nested] if factors_known and not (settings.model and "model" not in summary) else []
    )
    for each in (*checks, _validation, _stress):
        with problems.caught():
            each(context)
    with problems.caught():
        if not problems.messages:
            summary["inputs"] = context.fingerprints.inputs(settings)
    problems.raise_any()
    return summary


def _proxy(context: Context) -> None:
    from capmodel.stages.fitting_points import design_fitter, design_points, from_table
    from capmodel.stages.proxy_fit import given_proxy

    proxy = None if context.settings.roll_forward else context.settings.proxy
    if isinstance(proxy, GivenSettings):
        given_proxy(context, proxy)
    elif isinstance(proxy, RegressionSettings) and (proxy.data or context.settings.model):
        fitter = from_table(context, proxy).fitter if proxy.data else design_fitter(context, proxy)
        fitter.check()
        if not proxy.data:
            design_points(fitter)
    elif isinstance(proxy, ChebyshevSettings) and context.settings.model:
        context.domain(proxy.domain, context.model.factors, 0.01)


def _roll_forward(context: Context) -> None:
    from capmodel.stages.roll_forward import rolled_proxy

    if context.settings.roll_forward:
        rolled_proxy(context, context.settings.roll_forward)


def _nested(context: Context) -> None:
    from capmodel.stages.mlmc_scr import nested_problem

    if (
        context.settings.mlmc
        and has_risks(context.settings)
        and hasattr(context.settings.model and context.model, "inner")
    ):
        nested_problem(context)


def _validation(context: Context) -> None:
    from capmodel.stages.validation_points import read_sample

    settings = context.settings.validation
    if settings and settings.data:
        read_sample(context, settings, getattr(context.settings.proxy, "factors", None))


def _stress(context: Context) -> None:
    settings = context.settings.stress
    if settings is None:
        return
    from capmodel.stages.stress_data import load
    from capmodel.stages.stress_specs import evaluate, variables_named
    from capmodel.stages.stress_uncertainty import require_parametric

    if settings.uncertainty:
        with located(context.config.where("stress", "uncertainty")):
            require_parametric(context, settings)
    if settings.data:
        columns, problems = load(context, settings).columns, Problems()
        for name, stress in settings.stresses.items():
            with problems.caught(), located(context.config.where("stress", "stresses", name)):
                for text in variables_named(stress):
                    evaluate(text, columns)
        problems.raise_any()
