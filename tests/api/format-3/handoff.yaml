# Half of its first request has been handed back.
extends: learning.yaml
model: {type: handoff, returns: own_funds, requests: to_value, results: valued}
spend: {runs: 60, trips: 2}
