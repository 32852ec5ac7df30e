"""Failures that a user can act on, each with its exit code."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from difflib import get_close_matches


class CapmodelError(Exception):
    """Base of every error that is reported without a traceback."""

    exit_code = 4


class InputError(CapmodelError, ValueError):
    """A bad config, table or argument, or a request that cannot be met."""

    exit_code = 2


class WouldRun(InputError):
    """`--plan` came to a heavy run, which it never makes."""


class CapSpent(InputError):
    """A stage needs heavy runs that the folder's earlier requests have left no room for."""


class WaitingForResults(CapmodelError):
    """Heavy results have been requested and are not back yet."""

    exit_code = 3


class RunError(CapmodelError):
    """The heavy model, the solver or the disk failed, or the run folder is in use."""


def suggest(word: str, choices: Iterable[str]) -> str:
    """A remedy for an unknown name: the nearest valid one, or else the list."""
    by_folded = {choice.casefold(): choice for choice in choices}
    close = get_close_matches(word.casefold(), by_folded, n=1)
    if close:
        return f"Did you mean '{by_folded[close[0]]}'?"
    return f"Choose from: {some(by_folded.values(), 20)}." if by_folded else "There are none."


def some(items: Iterable[object], most: int = 5) -> str:
    """The first few items, and how many more there are."""
    words = [str(item) for item in items]
    more = f" and {len(words) - most:,} more" if len(words) > most else ""
    return ", ".join(words[:most]) + more


@contextmanager
def located(place: str) -> Iterator[None]:
    """Put `place` before the message of any InputError raised inside."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{place}: {error}") from error


class Problems:
    """Gathers input errors, so that a user sees them all at once."""

    def __init__(self) -> None:
        self.messages: list[str] = []

    @contextmanager
    def caught(self) -> Iterator[None]:
        try:
            yield
        except InputError as error:
            self.messages += [line for line in str(error).splitlines() if line not in self.messages]

    def raise_any(self) -> None:
        if self.messages:
            raise InputError("\n".join(self.messages))
