# One value in 200 is 3 to 8 sds off.
kind: spikes
seed: 77
oracle: false
