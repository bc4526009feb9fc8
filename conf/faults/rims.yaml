# A fifth of the cells along the gaps are too low, as if the clouds were wider than their mask.
kind: rims
seed: 77
oracle: false
