shape: sparse
share: 0.99
seed: 1
