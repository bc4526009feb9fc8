"""A progress bar over all the steps of a run. Lightning's own starts again in each of our short epochs."""

from pytorch_lightning import LightningModule, Trainer
from pytorch_lightning.callbacks import ProgressBar
from pytorch_lightning.utilities.types import STEP_OUTPUT
from tqdm import tqdm


class StepBar(ProgressBar):
    """Shows the steps and the loss, on a terminal."""

    def __init__(self) -> None:
        super().__init__()
        self._is_enabled = True
        self._bar: tqdm | None = None

    def disable(self) -> None:
        """Show nothing, as Lightning asks of every process but the first."""
        self._is_enabled = False

    def enable(self) -> None:
        """Undo that."""
        self._is_enabled = True

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        """Open the bar. `disable=None` hides it unless the output is a terminal."""
        if self._is_enabled:
            total = trainer.max_steps if trainer.max_steps > 0 else None
            self._bar = tqdm(initial=trainer.global_step, total=total, unit="step", disable=None, leave=False)

    def on_train_batch_end(
        self,
        trainer: Trainer,
        pl_module: LightningModule,
        outputs: STEP_OUTPUT,
        batch: object,
        batch_idx: int,
    ) -> None:
        """Move the bar on."""
        if self._bar is not None and not self._bar.disable:
            self._bar.set_postfix(trainer.progress_bar_metrics, refresh=False)
            self._bar.update(trainer.global_step - self._bar.n)

    def on_train_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        """Close the bar."""
        if self._bar is not None:
            self._bar.close()
            self._bar = None
