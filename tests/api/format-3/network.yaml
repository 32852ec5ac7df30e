extends: learning.yaml
capital: {measure: es}
proxy: {method: network, layers: [6], networks: 2, steps: 300, design: {type: risks, points: 80}, bounds: {points: 60}}
spend: null
