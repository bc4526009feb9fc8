"""A trainer for the experiments that fit in Python."""

import logging
from collections.abc import Sequence

from pytorch_lightning import Callback, Trainer


def quiet_trainer(steps: int, callbacks: Sequence[Callback] = ()) -> Trainer:
    """Return a trainer on the CPU that prints and writes nothing."""
    logging.getLogger("pytorch_lightning").setLevel(logging.WARNING)
    return Trainer(
        accelerator="cpu",
        max_steps=steps,
        callbacks=list(callbacks),
        logger=False,
        enable_checkpointing=False,
        enable_progress_bar=False,
        enable_model_summary=False,
    )
