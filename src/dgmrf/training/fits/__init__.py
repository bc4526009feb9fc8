"""What a training run can fit. There are three kinds:

- The paper's model, by gradients. `objective.py` says what an objective must do for `DgmrfModule`, and
  `paper.py` with `variational.py`, `collapsed.py` and `em.py` do it. `problem.py` has the model and the data
  as tensors, `summary.py` what is remembered of the data, and `export.py` the way to a model for `fill`.
- The model of `fill`: `closed_form.py`.
- Other people's methods, to compare with: `peer.py`.

The last two take no gradients, and run in the module of `one_step.py`.

Checkpoints hold each parameter and buffer under its attribute's name, and each fit by its class's name, so
those names must not change.
"""
