"""`python -m benchmarks [NAME]...` runs each benchmark in a process of its own, and prints Markdown."""

import os
import subprocess
import sys

NAMES = (
    "matching",
    "learning",
    "learning_parts",
    "learning_speed",
    "noise",
    "matching_commands",
    "coverage",
    "allocation",
    "attribution",
    "figures",
    "group",
    "change",
    "sampling",
    "loss_tables",
    "calibrate",
    "regression",
    "network",
    "stress",
    "nested",
    "nested_range",
    "study",
    "scale",
)

if unknown := set(sys.argv[1:]) - set(NAMES):
    sys.exit(f"no such benchmark: {', '.join(unknown)}. Choose from {', '.join(NAMES)}.")
for name in sys.argv[1:] or NAMES:
    print(f"\n## {name}\n", flush=True)
    one_thread = dict.fromkeys(("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "OPENTURNS_NUM_THREADS"), "1")
    subprocess.run([sys.executable, "-m", f"benchmarks.{name}"], check=True, env=os.environ | one_thread)
