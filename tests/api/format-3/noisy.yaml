extends: learning.yaml
model: {function: model.py:noisy}
