"""`watch`: the regions in which a model is known to change its behaviour."""

from collections.abc import Mapping, Sequence

from capmodel.errors import located
from capmodel.files.config.loading import Where
from capmodel.formula import Formula


def watched(regions: Mapping[str, str], factors: Sequence[str], where: Where) -> dict[str, Formula]:
    """Each region's condition. An error if one reads a factor that the model does not."""
    formulas = {name: Formula(text) for name, text in regions.items()}
    for name, formula in formulas.items():
        with located(where(name)):
            formula.columns(factors)
    return formulas
