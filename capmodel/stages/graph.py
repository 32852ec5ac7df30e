"""The stages: when each can run, which come before it, and which settings its result depends on."""

from collections.abc import Callable
from dataclasses import dataclass
from importlib import import_module
from pathlib import Path
from typing import Any

from capmodel.config.models import MatchingSettings
from capmodel.config.proxies import ChebyshevSettings, GivenSettings, RegressionSettings, ScreenSettings
from capmodel.config.settings import Settings
from capmodel.stages.build_model import OWN_RISKS, is_nested
from capmodel.stages.context import Context, Summary, has_exact_model, has_proxy, has_risks, loss_stage


@dataclass(frozen=True)
class Step:
    """One stage under one config."""

    lacks: str | None  # what the config must have for it to run
    after: tuple[str, ...] = ()
    uses: tuple[str, ...] = ()  # sections of the config. `model` brings the valuation date with it.


def _first_lacking(*needs: tuple[object, str]) -> str | None:
    return next((what for met, what in needs if not met), None)


def _proxy_fit(settings: Settings) -> Step:
    proxy, model = settings.proxy, settings.model
    if settings.roll_forward or proxy is None:
        return Step("a `proxy` section, and no `roll_forward`")
    if isinstance(proxy, GivenSettings) or (isinstance(proxy, RegressionSettings) and proxy.data):
        return Step(None, (), ("proxy", "risks", "seed"))
    book = isinstance(model, MatchingSettings)
    lacks = _first_lacking(
        (model, "a `model` to run, or `proxy.data`"),
        (
            not isinstance(proxy, ScreenSettings) or (book and settings.risks),
            "a `matching` model and `risks` to screen",
        ),
        (not isinstance(proxy, ChebyshevSettings) or book or getattr(model, "matching", False), "a matching model"),
        (has_risks(settings) or not getattr(proxy, "refine", None), "`risks` for the pilot of `refine`"),
    )
    return Step(lacks, (), ("proxy", "risks", "model", "capital", "seed"))


def steps(settings: Settings) -> dict[str, Step]:
    """In an order in which they can run."""
    risks = (has_risks(settings), "a `risks` section")
    proxied = (has_proxy(settings), "a `proxy` section")
    exact = (has_exact_model(settings), "a `model` that is not nested")
    proxy, losses = "roll-forward" if settings.roll_forward else "proxy-fit", loss_stage(settings)
    some_losses = (losses, "losses: `risks`, with a `proxy` or a `model` that is not nested")
    model = ("model",) if settings.model else ()
    own_risks = model if settings.model and settings.model.type in OWN_RISKS else ()
    validation, stress = settings.validation, settings.stress
    own_table = stress is not None and stress.data is not None
    return {
        "simulate": Step(
            _first_lacking(risks), (), ("risks", "seed", *(("model", "capital") if losses == "simulate" else own_risks))
        ),
        "proxy-fit": _proxy_fit(settings),
        "roll-forward": Step(
            _first_lacking((settings.roll_forward, "a `roll_forward` section")),
            (),
            ("roll_forward", "proxy", "risks", "capital", "seed", *model),
        ),
        "bound": Step(_first_lacking(risks, proxied), ("simulate", proxy), ("bound", "capital")),
        "validate": Step(
            _first_lacking(
                proxied, (settings.model or (validation and validation.data), "`validate.data` or a `model`")
            ),
            (proxy, "bound") if has_risks(settings) else (proxy,),
            ("validation", "seed", *(() if validation and validation.data else model)),
        ),
        "plan": Step(_first_lacking(risks, proxied), ("bound",), ("target_exact",)),
        "target-exact": Step(_first_lacking(risks, proxied, exact), ("bound",), ("target_exact", "model")),
        "attribute": Step(_first_lacking(some_losses), (losses or "",), ("attribute",)),
        "stress": Step(
            _first_lacking(
                (stress, "a `stress` section"), (own_table or losses, f"`stress.data`, or {some_losses[1]}")
            ),
            () if own_table else (losses or "",),
            ("stress", "capital"),
        ),
        "mlmc-scr": Step(
            _first_lacking((is_nested(settings.model), "a nested `model`"), risks),
            (),
            ("mlmc", "model", "risks", "capital", "seed"),
        ),
    }


def asked_of_run(settings: Settings) -> list[str]:
    """What `run` does: every stage that the config allows, and any that a section asks for even if it cannot."""
    sections = {
        "proxy-fit": settings.proxy and not settings.roll_forward,
        "validate": settings.validation,
        "stress": settings.stress,
        "mlmc-scr": settings.mlmc,
    }
    plan = steps(settings)
    # Scenarios that only mlmc-scr would use are not worth writing: it draws its own.
    idle = {"plan"} | ({"simulate"} if settings.mlmc and not has_proxy(settings) else set())
    return [name for name, step in plan.items() if name not in idle and sections.get(name, step.lacks is None)]


def with_earlier(plan: dict[str, Step], wanted: list[str]) -> list[str]:
    needed = set(wanted)
    for name in reversed(plan):
        if name in needed and plan[name].lacks is None:
            needed |= set(plan[name].after)
    return [name for name in plan if name in needed]


def section(settings: Settings, name: str) -> Any:
    """A section that is left out is the same as one that is empty."""
    return getattr(settings, name) or {}


def computation(name: str) -> Callable[[Context, Path], Summary]:
    """Imported only now, so that a command loads just the libraries that it needs."""
    if name == "plan":
        return import_module("capmodel.stages.target_exact").plan
    return import_module(f"capmodel.stages.{name.replace('-', '_')}").compute
