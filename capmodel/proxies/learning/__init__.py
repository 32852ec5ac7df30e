"""A proxy that learns: the SCR of a black-box model from a few hundred heavy runs. See docs/learning.md."""

from capmodel.proxies.learning.budget import Bill, estimate_bill
from capmodel.proxies.learning.exploring import Exploration, explore
from capmodel.proxies.learning.loop import learn
from capmodel.proxies.learning.options import InMemory, Options, Request, Scenarios, Target
from capmodel.proxies.learning.proxy import SAVED_KINDS, LearnedProxy
from capmodel.proxies.learning.results import Learned, Round, Surprise

__all__ = [
    "SAVED_KINDS",
    "Bill",
    "Exploration",
    "InMemory",
    "Learned",
    "LearnedProxy",
    "Options",
    "Request",
    "Round",
    "Scenarios",
    "Surprise",
    "Target",
    "estimate_bill",
    "explore",
    "learn",
]
