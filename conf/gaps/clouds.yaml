shape: clouds
share: 0.3
seed: 1
