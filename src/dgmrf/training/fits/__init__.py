"""What a training run can fit.

`contract.py` says what a fit must do. There are three kinds:

- The paper's model, by gradients: `paper.py` with `variational.py`, `collapsed.py` and `em.py`. They share
  `problem.py`, which `raster_problem.py` and `graph_problem.py` complete for each kind of data.
- The model of `fill`: `closed_form.py`.
- Other people's methods, to compare with: `peer.py`.

Checkpoints hold each parameter and buffer under its attribute's name, and each fit by its class's name, so
those names must not change.
"""
