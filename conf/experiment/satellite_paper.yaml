# @package _global_
# The paper's headline row, by the paper's own recipe.
defaults:
  - override /data: satellite
  - override /fit: paper_tuned
model:
  depth: 5
