# One value in 100, and at least two, is 10 sds too high.
kind: slips
seed: 77
oracle: false
