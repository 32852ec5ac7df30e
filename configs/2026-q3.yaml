# The synthetic annuity book at the end of September, with its proxy fitted afresh.
extends: ../capmodel/examples/annuity/config.yaml
name: annuity-book
valuation_date: 2026-09-30
proxy: {compare: null}
