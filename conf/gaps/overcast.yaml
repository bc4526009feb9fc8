shape: clouds
share: 0.8
seed: 1
