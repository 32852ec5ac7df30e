# What `make run` runs: the bundled example, unchanged.
extends: ../capmodel/examples/matching-paper/config.yaml
