name: given
valuation_date: 2026-09-30
risks: {file: scenarios.csv}
model: {type: python, function: model.py:loss}
proxy: {method: given, loss: 3 * a + b, lower: 3 * a + b - 2, upper: 3 * a + b + 2 + b * b}
capital: {level: 95%}
