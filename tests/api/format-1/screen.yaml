extends: chebyshev.yaml
name: screen
proxy: {method: screen, points: null, anchors: 4}
