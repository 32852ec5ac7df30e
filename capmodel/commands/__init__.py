"""One module or package for each command. Adding one is that module, with its `STAGE`, and a line here."""

from functools import cache
from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from capmodel.engine.catalogue import Catalogue

# In an order in which they can run, each with its line of help. One with none has no command of its own.
STAGES = {
    "simulate": "Draw or import scenarios; with a model and no proxy, value them all.",
    "proxy-fit": "Build the proxy and measure its errors.",
    "roll-forward": "Carry an earlier run's proxy to a new date.",
    "bound": "Bound each scenario's loss, and the SCR.",
    "validate": "Test the proxy against heavy results.",
    "bill": "",
    "plan": "",
    "target-exact": "Value only the scenarios that can decide the SCR.",
    "true-up": "",
    "attribute": "Split the interval by proxy, and the SCR by factor and component.",
    "what-if": "Give own funds, the SCR and the ratio after each named move.",
    "stress": "Re-weight the scenarios; reverse and forward sensitivities.",
    "mlmc-scr": "Estimate the SCR by nested and multilevel Monte Carlo.",
    "change": "Explain the change from an earlier config, in steps that the firm names.",
}


@cache
def catalogue() -> "Catalogue":
    """The stages are imported only now, so that `--help` answers at once."""
    from capmodel.engine.catalogue import Catalogue

    return Catalogue({name: import_module(f"{__name__}.{name.replace('-', '_')}").STAGE for name in STAGES})
