"""A toy balance sheet, standing in for a firm's valuation system: value.py SCENARIOS.csv RESULTS.csv"""

import csv
import sys

with open(sys.argv[1], newline="") as scenarios, open(sys.argv[2], "w", newline="") as results:
    writer = csv.writer(results)
    writer.writerow(["scenario", "loss"])
    for row in csv.DictReader(scenarios):
        equity, spread = float(row["equity"]), float(row["spread"])
        fall = min(equity, 0.0)
        loss = (-300 * equity + 200 * fall * fall) + 4800 * spread / (1 + 4 * spread)
        writer.writerow([row["scenario"], loss])
