"""Every kind of model. Adding one is its module and a line here."""

from capmodel.by_name import load_all
from capmodel.models.base import ModelSettings

MODELS: list[type[ModelSettings]] = load_all(
    "capmodel.models.builtin.formula:FormulaSettings",
    "capmodel.models.matching.build:MatchingSettings",
    "capmodel.models.connectors.python:PythonSettings",
    "capmodel.models.connectors.command:CommandSettings",
    "capmodel.models.connectors.handoff:HandoffSettings",
    "capmodel.models.builtin.annuity:AnnuitySettings",
    "capmodel.models.builtin.nonlife:NonLifeSettings",
    "capmodel.models.builtin.put:PutSettings",
    "capmodel.models.builtin.guarantee:GuaranteeSettings",
    "capmodel.models.builtin.savings:SavingsSettings",
)


def model_named(kind: str) -> type[ModelSettings]:
    return next(each for each in MODELS if kind in each.choices("type"))
