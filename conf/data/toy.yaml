_target_: dgmrf.datasets.toy.toy
edges: false
seed: 0
rows: 120
columns: 160
