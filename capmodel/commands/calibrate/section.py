"""The fitted risks as a config."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import yaml

from capmodel.commands.calibrate.factors import FittedFactor, rounded, settings_of
from capmodel.risks.build import why_base_is_unsuitable
from capmodel.risks.copulas.families import Copula


def risks_yaml(factors: Sequence[FittedFactor], copula: Copula, notes: Sequence[str]) -> str:
    """The text of risks.yaml, with `notes` as comments at its top."""
    risks: dict[str, Any] = {
        "factors": {factor.name: settings_of(factor.fits[0]) for factor in factors},
        "copula": _copula_settings(copula),
    }
    if base := median_bases(factors):
        risks["base"] = base
    comments = ["# " + "".join(each if each.isprintable() else " " for each in note) + "\n" for note in notes]
    body = yaml.safe_dump({"risks": risks}, sort_keys=False, default_flow_style=None, allow_unicode=True, width=1000)
    return "".join(comments) + body


def median_bases(factors: Sequence[FittedFactor]) -> dict[str, float]:
    """The median of each factor for which the default base of 0 is unsuitable."""
    unsuited = [factor for factor in factors if why_base_is_unsuitable(factor.marginal, 0.0, stated=False)]
    return {factor.name: rounded(float(factor.marginal.quantile(np.array([0.5]))[0])) for factor in unsuited}


def _copula_settings(copula: Copula) -> dict[str, Any]:
    settings: dict[str, Any] = {"type": copula.kind}
    if copula.theta:
        settings["theta"] = float(f"{copula.theta:.6g}")
    if copula.reflected:
        settings["survival"] = True
    if copula.dof:
        settings["dof"] = round(copula.dof, 2)
    if copula.correlation:
        settings["correlation"] = np.round(copula.correlation, 7).tolist()
    return settings
