"""`learning` on black boxes, against brute force: `python -m benchmarks.learning [PART]... [--seeds N]`.

With no part it runs one seed of `exact`. All the parts take about two hours. Finished trials are kept in
runs/learning-benchmark, so it can be run a part at a time; delete that folder after changing the method.
"""

import argparse
import tempfile
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path

import numpy as np

from benchmarks.harness import heading, row
from benchmarks.learning_trials import Book, Trial, Unfinished

FIRST_SEED = 501  # the method was developed on lower seeds
USUAL = ("life-12", "life-30", "two-sided", "cliff", "four-branch")
FIRMS = ("group", "mutual", "hedged", "reinsurer", "with-profits", "life-30", "cliff")
UNSEEN = ("annuity-writer", "protection", "multinational")
ACCURACY = ("RMS error", "Worst", "Median interval", "Covered")
STEPWISE = "proxy={method: stepwise}"
STEPWISE_400 = ("proxy={method: stepwise, design: {points: 350}}", "validate.points=50")
WATCH = 'proxy.watch={mass_lapse: "min(x0, x1, x2, x3, x4, x5) > 1"}'


class Study:
    def __init__(self, seeds: int, scratch: Path | None, cases: Sequence[str] = ()) -> None:
        """If any `cases` are named, the others are not run."""
        self._seeds, self._scratch, self._cases = seeds, scratch, cases

    def each(
        self, case: str, *attempts: Callable[[Book], Trial], scenarios: int = 100_000, times: float = 1
    ) -> list[list[Trial]]:
        """For each attempt, its trials over the seeds."""
        trials: list[list[Trial]] = [[] for _ in attempts]
        for seed in range(FIRST_SEED, FIRST_SEED + max(1, round(times * self._seeds))):
            book = Book(case, scenarios, seed, self._scratch if case in (self._cases or [case]) else None)
            for attempt, done in zip(attempts, trials, strict=True):
                with suppress(Unfinished):
                    done.append(attempt(book))
            book.clear()
        return trials

    def firms(self) -> None:
        heading("400 runs, 100,000 scenarios", *ACCURACY)
        for case in FIRMS:
            (trials,) = self.each(case, _capped(400))
            row(case, *_accuracy(trials))

    def unseen(self) -> None:
        heading("400 runs, 100,000 scenarios", *ACCURACY)
        for case in UNSEEN:
            (trials,) = self.each(case, _capped(400), times=0.25)
            row(case, *_accuracy(trials))

    def exact(self) -> None:
        heading("To exact, 100,000 scenarios", "Runs", "Rounds", "Exact")
        for case in USUAL:
            (trials,) = self.each(case, _exact, times=0.5)
            row(case, _runs(trials), _range([trial.rounds for trial in trials]), _exactness(trials))

    def trigger(self) -> None:
        heading("trigger, 100,000 scenarios", "Runs", "Exact", *ACCURACY)
        (blind,) = self.each("trigger", _capped(1_500), times=0.5)
        (watched,) = self.each("trigger", lambda book: book.trial("watch", "spend.runs=1500", WATCH), times=0.1)
        for name, trials in (("At most 1,500 runs", blind), ("The same, with a `watch`", watched)):
            row(name, _runs(trials), _exactness(trials), *_accuracy(trials))

    def trips(self) -> None:
        heading("Three trips, 600 runs, 100,000 scenarios", *ACCURACY, "Exact")
        for case in USUAL:
            (trials,) = self.each(case, lambda book: book.trial("trips", "spend={runs: 600, trips: 3}"), times=0.5)
            row(case, *_accuracy(trials), _exactness(trials))

    def prior(self) -> None:
        heading("A quarter later: a prior and 200 runs", *ACCURACY)
        for case in ("group", "mutual", "life-30", "cliff"):
            _, trials = self.each(case, _capped(400), self._a_quarter_later, times=0.4 if case == "group" else 1)
            row(case, *_accuracy(trials))

    def _a_quarter_later(self, book: Book) -> Trial:
        later = Book(book.case, book.scenarios, book.seed + 1_000, book.scratch, later=True)
        if not later.has("prior"):  # at no cost, if the first quarter's trial has just been run
            book.run("proxy-fit", "spend.runs=400")
        trial = later.trial("prior", "spend.runs=200", f"proxy.prior={book.folder}")
        later.clear()
        return trial

    def lifelib(self) -> None:
        heading("lifelib's term model, 20,000 scenarios", "Runs", "Exact")
        found = self.each("term", lambda book: book.trial("exact"), _stepwise, scenarios=20_000, times=0.25)
        for name, trials in zip(("`learning`", "`stepwise`"), found, strict=True):
            row(name, _runs(trials), _exactness(trials))

    def peers(self) -> None:
        heading("RMS error from 400 runs", "`stepwise`", "scikit-learn", "Runs to exact by `stepwise`")
        for case in ("life-12", "life-30", "cliff"):
            *capped, exact = self.each(case, _stepwise_400, lambda book: book.peer(400), _stepwise, times=0.5)
            row(case, *(_accuracy(trials)[0] for trials in capped), _runs(exact))


def _capped(runs: int) -> Callable[[Book], Trial]:
    return lambda book: book.trial(str(runs), f"spend.runs={runs}")


def _exact(book: Book) -> Trial:
    """The stages after `target-exact` take time and add no runs, which the first seed checks."""
    return book.trial("exact", stage="run" if book.seed == FIRST_SEED else "target-exact")


def _stepwise_400(book: Book) -> Trial:
    return book.trial("stepwise-400", *STEPWISE_400, stage="bound")


def _stepwise(book: Book) -> Trial:
    return book.trial("stepwise", STEPWISE)


def _accuracy(trials: Sequence[Trial]) -> tuple[str, ...]:
    if not trials:
        return ("",) * len(ACCURACY)
    errors = np.array([trial.error for trial in trials])
    width = np.median([trial.upper - trial.lower for trial in trials])
    covered = f"{sum(trial.covers for trial in trials)} of {len(trials)}"
    return f"{np.sqrt(np.mean(errors**2)):.3%}", f"{np.abs(errors).max():.3%}", f"{width:.2%}", covered


def _exactness(trials: Sequence[Trial]) -> str:
    wrongly = sum(trial.falsely_exact for trial in trials)
    return f"{sum(trial.exact for trial in trials)} of {len(trials)}" + f", {wrongly} wrongly" * (wrongly > 0)


def _runs(trials: Sequence[Trial]) -> str:
    return _range([trial.runs for trial in trials])


def _range(counts: Sequence[int]) -> str:
    if not counts:
        return ""
    if min(counts) == max(counts):
        return f"{counts[0]:,}"
    return f"{np.median(counts):,.0f} ({min(counts):,} to {max(counts):,})"


PARTS: dict[str, Callable[[Study], None]] = {
    name: getattr(Study, name) for name in ("prior", "firms", "unseen", "exact", "trips", "trigger", "lifelib", "peers")
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"all, or any of {', '.join(PARTS)}")
    parser.add_argument("--seeds", type=int)
    parser.add_argument("--cases", nargs="+", default=(), help="run only these problems")
    parser.add_argument("--saved", action="store_true", help="run nothing, and show the trials that are finished")
    arguments = parser.parse_args()
    parts = list(PARTS) if arguments.parts == ["all"] else arguments.parts
    if unknown := set(parts) - set(PARTS):
        parser.error(f"no such part: {', '.join(sorted(unknown))}")
    with tempfile.TemporaryDirectory() as scratch:
        study = Study(
            arguments.seeds or (20 if parts else 1), None if arguments.saved else Path(scratch), arguments.cases
        )
        for part in parts or ["exact"]:
            PARTS[part](study)


if __name__ == "__main__":
    main()
