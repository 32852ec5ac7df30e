"""`method: network`: its accuracy on the DAV portfolio, where that is at hand, and its cost as the points grow."""

import resource
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from sklearn.neural_network import MLPRegressor

import capmodel
from benchmarks.harness import ROOT, command, gigabytes, heading, row

POINTS, FACTORS = 32_768, 13  # as the DAV portfolio has


def fit(config: Path, out: Path, jobs: int = 1) -> tuple[float, str]:
    """The CPU seconds and peak memory of `proxy-fit`, which fits twice: for the proxy, and for its bounds."""
    before = resource.getrusage(resource.RUSAGE_CHILDREN)
    _, peak = command("proxy-fit", config, "--out", out, "--jobs", jobs)
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    return after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime, gigabytes(peak)


def accuracy(scratch: Path) -> None:
    folder = ROOT.parent / "shared" / "data" / "dav-portfolio-1"
    if not folder.is_dir():
        print("\nThe DAV portfolio is not in ../shared/data, so its figures are skipped.")
        return
    heading("DAV portfolio 1: mean absolute error", "Validation set", "Near the SCR", "CPU seconds", "Peak memory")
    fitting = f"[{folder}/train_input_reconstructed.parquet, {folder}/train_result.csv]"
    config = scratch / "dav.yaml"
    for method, seed in (("stepwise", 1), ("network", 3), ("network", 2), ("network", 1)):
        config.write_text(f"seed: {seed}\nproxy: {{method: {method}, target: o1, data: {fitting}}}\n")
        cost, errors = fit(config, scratch / "dav"), []
        for stem in ("validation", "nested"):
            data = f"validate.data=[{folder}/{stem}_input.csv, {folder}/{stem}_result.csv]"
            errors.append(capmodel.run(config, "validate", out=scratch / "dav", overrides=[data])["mae"])
        row(f"`{method}`, seed {seed}", *errors, *cost)
    row("Its publishers' network", 0.0274, 0.0328, "", "")
    fit(config, scratch / "again", jobs=2)
    saved = [
        [(scratch / run / "proxy-fit" / name).read_bytes() for name in ("proxy.json", "proxy.npz")]
        for run in ("dav", "again")
    ]
    print(f"\nThe saved proxy has the same bytes on one job and on two: {saved[0] == saved[1]}.")


def guarantee(x: np.ndarray) -> np.ndarray:
    """Synthetic: a guarantee that bites along a surface across the factors. `x` is (points, factors)."""
    shortfall = x @ np.linspace(0.6, 0.05, FACTORS) + 0.5 * x[:, 0] * x[:, 1]
    return 0.3 * x[:, 2] + np.logaddexp(0, 6 * shortfall) / 6


def growth(scratch: Path) -> None:
    heading("Synthetic, with uneven noise", "Points", "RMS error", "CPU seconds", "Peak memory")
    rng, names = np.random.default_rng(0), [f"x{at}" for at in range(FACTORS)]
    unseen = rng.uniform(-1, 1, (20_000, FACTORS))
    config = scratch / "synthetic.yaml"
    config.write_text("seed: 1\nproxy: {method: network, data: points.parquet}\n")
    for count in (POINTS, 10 * POINTS):
        x = rng.uniform(-1, 1, (count, FACTORS))
        loss = guarantee(x) + (0.05 + 0.15 * np.abs(guarantee(x))) * rng.normal(size=count)
        pq.write_table(pa.table([*x.T, loss], [*names, "loss"]), scratch / "points.parquet")
        cost = fit(config, scratch / "synthetic")
        fitted = capmodel.open_run(scratch / "synthetic").proxy_loss(dict(zip(names, unseen.T, strict=True)))
        row("`network`", f"{count:,}", _rms(fitted - guarantee(unseen)), *cost)
        if count == POINTS:
            start = time.process_time()
            with warnings.catch_warnings(action="ignore"):
                peer = MLPRegressor(hidden_layer_sizes=(48, 32), early_stopping=True, random_state=0).fit(x, loss)
            taken = time.process_time() - start
            row("One scikit-learn network", f"{count:,}", _rms(peer.predict(unseen) - guarantee(unseen)), taken, "")


def _rms(errors: np.ndarray) -> float:
    return float(np.sqrt(np.mean(errors**2)))


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        accuracy(Path(folder))
        growth(Path(folder))
