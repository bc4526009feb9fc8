# Every third date has patches that are too low, as under clouds that the mask missed.
kind: missed
seed: 77
oracle: false
