"""`DgmrfModule` under a plain `Trainer`."""

from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from pytorch_lightning import Callback
from pytorch_lightning.callbacks import EarlyStopping, LambdaCallback, LearningRateMonitor, ModelCheckpoint
from pytorch_lightning.loggers import CSVLogger
from torch.optim import SGD, Adam
from torch.optim.lr_scheduler import ReduceLROnPlateau, StepLR

import dgmrf
from dgmrf.datasets import Dataset
from dgmrf.datasets.toy import toy
from dgmrf.errors import FitError, InputError
from dgmrf.prior import PlusFilter, SeqFilter, build_prior
from dgmrf.scores import score
from dgmrf.training import DgmrfModule, Evaluate, GridDataModule, Plot

CASE = toy(rows=20, columns=24)
VALUES = CASE.observed[0]
SEQ3 = partial(SeqFilter, size=3)
each_objective = pytest.mark.parametrize("objective", ["paper", "collapsed", "em"])


def small(objective="collapsed", kind=DgmrfModule, prior=None, **options):
    quick = {} if objective == "paper" else {"iterations": 3}
    return kind(
        prior or build_prior(SEQ3), objective, **{"frame": 2, "posterior": {"draws": 4}} | quick | options
    )


def taps(module):
    return module.prior.layers[0].filters[0].weights.detach().clone()


@each_objective
def test_lightning_counts_logs_and_keeps_the_best_step(trainer, objective):
    best = ModelCheckpoint("kept", monitor="val/crps")
    logger = CSVLogger("logs", version=0)
    module = small(objective)
    fitting = trainer(max_steps=4, logger=logger, callbacks=[best, LearningRateMonitor()])
    fitting.fit(module, GridDataModule(VALUES, validation=0.1))

    assert fitting.global_step == 4
    curves = pd.read_csv(Path(logger.log_dir, "metrics.csv"))
    losses = curves.dropna(subset="loss")
    assert losses.step.tolist() == curves.dropna(subset="val/crps").step.tolist() == [1, 2, 3, 4]
    assert losses.filter(like="elbo/").sum(axis=1).tolist() == pytest.approx(
        (-losses.loss).tolist(), abs=1e-5
    )
    assert curves.filter(regex="^lr-").count().item() >= 4
    assert best.best_model_score.item() == pytest.approx(curves["val/crps"].min())

    assert torch.load(best.best_model_path, weights_only=True)["hyper_parameters"]["objective"] == objective
    loaded = DgmrfModule.load_from_checkpoint(best.best_model_path)
    (scores,) = trainer().validate(loaded, GridDataModule(VALUES, validation=0.1), verbose=False)
    assert scores["val/crps"] == best.best_model_score.item()


@each_objective
def test_a_checkpoint_alone_gives_the_model_and_q(trainer, objective):
    module = small(
        objective, prior=build_prior(PlusFilter, 2, channels=4, intrinsic=True, seed=3), sigma=0.02
    )
    fitting = trainer(max_steps=2)
    fitting.fit(module, GridDataModule(VALUES))
    fitting.save_checkpoint("last.ckpt")
    loaded = DgmrfModule.load_from_checkpoint("last.ckpt")
    assert loaded.to_model() == module.to_model()
    torch.testing.assert_close(loaded.state_dict(), module.state_dict(), rtol=0, atol=0)


@each_objective
@pytest.mark.parametrize("stop", [3, 20])  # inside an epoch of the longer fit, and at the end of one
def test_ckpt_path_goes_on_as_an_unbroken_fit_would(trainer, objective, stop):
    steps = 22 if objective == "paper" else min(stop, 3) + 1
    stop = min(stop, steps - 1)
    grids = [VALUES, 2 * VALUES[::-1], VALUES[:, 4:]]
    schedule = {"scheduler": partial(StepLR, step_size=2, gamma=0.8)}
    unbroken = small(objective, **schedule)
    trainer(max_steps=steps).fit(unbroken, GridDataModule(grids, batch_size=2))

    first = trainer(max_steps=stop)
    first.fit(small(objective, **schedule), GridDataModule(grids, batch_size=2))
    first.save_checkpoint("first.ckpt")
    resumed = small(objective, **schedule)
    second = trainer(max_steps=steps)
    second.fit(resumed, GridDataModule(grids, batch_size=2), ckpt_path="first.ckpt")
    assert second.global_step == steps
    torch.testing.assert_close(resumed.state_dict(), unbroken.state_dict(), rtol=0, atol=0)


def test_ckpt_path_refuses_other_data_but_the_prior_can_go_on_to_them(trainer):
    first = trainer(max_steps=2)
    first.fit(small("paper"), GridDataModule(VALUES))
    first.save_checkpoint("first.ckpt")
    with pytest.raises(InputError, match="trained on other data"):
        trainer(max_steps=3).fit(small("paper"), GridDataModule(VALUES + 1), ckpt_path="first.ckpt")

    module = DgmrfModule.load_from_checkpoint("first.ckpt", learning_rate=1e-9)
    learned = taps(module)
    trainer(max_steps=1).fit(module, GridDataModule(VALUES[:, 4:]))
    assert module.q[0].mean.shape == (1, 1, 24, 24)
    torch.testing.assert_close(taps(module), learned)


@each_objective
def test_early_stopping_acts_in_a_short_fit(trainer, objective):
    never_satisfied = EarlyStopping("val/crps", min_delta=1e9, patience=2)
    fitting = trainer(max_steps=30, callbacks=[never_satisfied], enable_checkpointing=False)
    fitting.fit(small(objective), GridDataModule(VALUES, validation=0.1))
    assert fitting.global_step == 9


@each_objective
def test_a_subclass_has_its_own_optimiser_schedule_and_logs(trainer, objective):
    class Mine(DgmrfModule):
        def configure_optimizers(self):
            optimizer = SGD(self.parameters(), lr=0.01)
            return [optimizer], [{"scheduler": StepLR(optimizer, 1, gamma=0), "interval": "step"}]

        def training_step(self, batch, batch_idx):
            self.log("mine", 7.0, on_epoch=True)
            return super().training_step(batch, batch_idx)

    module = small(objective, Mine)
    before = taps(module)
    fitting = trainer(max_steps=3, gradient_clip_val=1e-3)
    fitting.fit(module, GridDataModule(VALUES))
    assert fitting.callback_metrics["mine"] == 7
    # One step of a clipped gradient, and then a learning rate of zero.
    assert 0 < (taps(module) - before).norm() <= 0.01 * 1e-3


@pytest.mark.filterwarnings("ignore:Attribute .prior. is an instance")  # which is what is tried here
def test_a_subclass_that_saves_its_arguments_still_loads_with_weights_only(trainer):
    class Mine(DgmrfModule):
        def __init__(self, prior, weight=1.0):
            super().__init__(prior, "paper", frame=np.int64(1))
            self.save_hyperparameters()

    fitting = trainer(max_steps=1)
    fitting.fit(Mine(build_prior(SEQ3, np.int64(2)), weight=3.0), GridDataModule(VALUES))
    fitting.save_checkpoint("mine.ckpt")
    assert Mine.load_from_checkpoint("mine.ckpt").hparams.weight == 3


def test_a_filter_of_ones_own_must_be_passed_again(trainer):
    class Own(SeqFilter):
        pass

    module = small(prior=build_prior(Own))
    fitting = trainer(max_steps=1)
    fitting.fit(module, GridDataModule(VALUES))
    fitting.save_checkpoint("own.ckpt")
    with pytest.raises(InputError, match="prior=prior"):
        DgmrfModule.load_from_checkpoint("own.ckpt")
    assert (
        DgmrfModule.load_from_checkpoint("own.ckpt", prior=build_prior(Own)).to_model() == module.to_model()
    )


def test_a_plateau_lowers_the_learning_rate(trainer):
    plateau = partial(ReduceLROnPlateau, patience=0, threshold=1e9, threshold_mode="abs")
    module = small("paper", optimizer=partial(Adam, lr=0.1), scheduler=plateau)
    fitting = trainer(max_steps=3)
    fitting.fit(module, GridDataModule(VALUES, validation=0.1))
    assert fitting.optimizers[0].param_groups[0]["lr"] == pytest.approx(0.001)


@each_objective
def test_the_test_and_predict_are_fill_given_the_validation_cells_too(trainer, objective):
    module = small(objective)
    data = GridDataModule(CASE, validation=0.2)
    fitting = trainer(max_steps=2)
    fitting.fit(module, data)
    filled = dgmrf.fill(CASE.observed, model=module.to_model())
    hidden = CASE.hidden
    expected = score(CASE.truth[hidden], filled.mean[hidden], filled.sd[hidden])
    (tested,) = fitting.test(module, data, verbose=False)
    assert {name: tested[f"test/{name}"] for name in expected} == pytest.approx(expected)
    (predicted,) = fitting.predict(module, data)
    np.testing.assert_allclose(predicted.mean[hidden], filled.mean[hidden])
    np.testing.assert_allclose(predicted.sd[hidden], filled.sd[hidden])


@each_objective
def test_hidden_cells_never_reach_the_fit(trainer, objective):
    def learned(dataset):
        module = small(objective)
        fitting = trainer(max_steps=2)
        fitting.fit(module, GridDataModule(dataset, validation=0.1))
        return module.to_model(), fitting.callback_metrics["val/mae"]

    model, error = learned(CASE)
    assert learned(Dataset(CASE.observed, np.where(CASE.hidden, 99, CASE.truth))) == (model, error)
    cells = GridDataModule(CASE, validation=0.1).splits[0].question("val").cells
    spoilt_model, spoilt_error = learned(Dataset(np.where(cells, 99, CASE.observed), CASE.truth))
    assert spoilt_model == model
    assert spoilt_error > 10 * error


def test_watching_the_test_cells_gives_callbacks_nothing_to_steer_by(trainer):
    logger = CSVLogger("logs", version=0)
    fitting = trainer(max_steps=3, logger=logger, callbacks=[Evaluate(every=1)], enable_checkpointing=False)
    fitting.fit(small(), GridDataModule(CASE))
    assert pd.read_csv(Path(logger.log_dir, "metrics.csv")).crps.count() == 2
    assert not [name for name in fitting.callback_metrics if "crps" in name]


def test_a_validation_that_cannot_be_solved_is_nan_and_ends_no_fit(trainer, caplog):
    module = small(posterior={"max_iterations": 1})
    data = GridDataModule(VALUES, validation=0.1)
    fitting = trainer(max_steps=2)
    fitting.fit(module, data)
    assert fitting.global_step == 2
    assert fitting.callback_metrics["val/crps"].isnan()
    assert "No validation scores at step 2" in caplog.text
    with pytest.raises(FitError, match="did not converge"):
        fitting.validate(module, data)


def test_a_non_linear_model_of_the_paper_predicts_its_own_data_from_q_and_others_by_solving(trainer):
    module = small("paper", prior=build_prior(SEQ3, activation="smooth"), keep="last", learning_rate=1e-9)
    data = GridDataModule(VALUES)
    fitting = trainer(max_steps=1)
    fitting.fit(module, data)
    gaps = np.isnan(VALUES)
    (own,) = fitting.predict(module, data)
    assert own.mean[0][gaps].numpy() == pytest.approx(np.nanmean(VALUES), abs=1e-4)  # where q starts
    (other,) = fitting.predict(module, GridDataModule(-VALUES))
    assert np.abs(other.mean[0].numpy() + CASE.truth[0])[gaps].mean() < np.nanstd(VALUES) / 2


def test_accumulated_batches_make_the_step_of_one_large_batch(trainer):
    def after_a_step(batch_size, **arguments):
        module = small(optimizer=partial(SGD, lr=0.01))
        trainer(max_steps=1, **arguments).fit(
            module, GridDataModule([VALUES, -VALUES], batch_size=batch_size)
        )
        return taps(module)

    torch.testing.assert_close(after_a_step(1, accumulate_grad_batches=2), after_a_step(2), atol=1e-4, rtol=0)


def test_validation_can_be_asked_for_every_so_many_steps(trainer):
    logger = CSVLogger("logs", version=0)
    trainer(max_steps=12, val_check_interval=4, logger=logger).fit(
        small("paper"), GridDataModule(VALUES, 0.1)
    )
    assert pd.read_csv(Path(logger.log_dir, "metrics.csv")).dropna(subset="val/crps").step.tolist() == [
        4,
        8,
        12,
    ]


def test_a_callback_that_copies_the_module_finds_q_in_it(trainer):
    copies = []
    copier = LambdaCallback(setup=lambda trainer, module, stage: copies.append(module.state_dict().keys()))
    module = small("paper")
    trainer(max_steps=1, callbacks=[copier], enable_checkpointing=False).fit(module, GridDataModule(VALUES))
    assert copies == [module.state_dict().keys()]


def test_double_precision_works(trainer):
    module = small("paper")
    trainer(max_steps=2, precision="64-true").fit(module, GridDataModule(VALUES, validation=0.1))
    assert module.q[0].mean.dtype == torch.float64


def test_plot_draws_the_filters_the_maps_and_the_reliability(trainer):
    module = small(prior=build_prior(SEQ3, 2))
    data = GridDataModule(CASE, validation=0.1)
    fitting = trainer(max_steps=1, callbacks=[Plot("drawn")], enable_checkpointing=False)
    fitting.fit(module, data)

    def drawn():
        return {path.relative_to("drawn").as_posix() for path in Path("drawn").rglob("*.png")}

    after_the_fit = drawn()
    assert after_the_fit == {"plots/filters.png", "plots/val_fill.png", "plots/val_reliability.png"}
    fitting.test(module, data, verbose=False)
    assert drawn() - after_the_fit == {"fill.png", "plots/reliability.png"}


class RecordsBatches(Callback):
    def __init__(self):
        self.batches = []

    def on_train_batch_start(self, trainer, module, batch, batch_idx):
        self.batches.append(batch.own)


def test_each_pass_gives_every_grid_one_turn_in_a_new_order(trainer):
    seen = RecordsBatches()
    data = GridDataModule(np.stack([VALUES * scale for scale in range(1, 6)]), batch_size=2)
    trainer(max_steps=6, callbacks=[seen], enable_checkpointing=False).fit(small("paper"), data)
    first, second = seen.batches[:3], seen.batches[3:]
    assert sorted(sum(first, ())) == sorted(sum(second, ())) == [0, 1, 2, 3, 4]
    assert first != second


def test_copies_of_a_grid_in_other_units_teach_what_it_does_alone(trainer):
    alone, shared = small(), small()
    trainer(max_steps=2).fit(alone, GridDataModule(VALUES))
    trainer(max_steps=2).fit(shared, GridDataModule([VALUES, 5 + 100 * VALUES]))
    torch.testing.assert_close(taps(shared), taps(alone), atol=1e-4, rtol=0)


def test_the_scores_of_a_set_are_those_of_all_its_cells(trainer):
    cases = [CASE, toy(seed=1, rows=30, columns=16)]
    module = small()
    fitting = trainer(max_steps=1)
    fitting.fit(module, GridDataModule(cases))
    (scores,) = fitting.test(module, GridDataModule(cases), verbose=False)
    pairs = zip(cases, fitting.predict(module, GridDataModule(cases)), strict=True)
    cells = [np.stack([case.truth, *filled])[:, case.hidden] for case, filled in pairs]
    expected = score(*np.hstack(cells))
    assert {name: scores[f"test/{name}"] for name in expected} == pytest.approx(expected)


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda: DgmrfModule(SeqFilter), "SeqFilter is not a prior"),
        (lambda: small("adam"), "choose from collapsed, em, paper"),
        (lambda: small("paper", lr=0.1), "no option lr; choose from .*learning_rate"),
        (lambda: small(steps=3), "max_steps"),
        (lambda: small(sigma=-1), "sigma=-1 cannot be used"),
        (lambda: small(posterior={"draw": 3}), "choose from draws"),
        (lambda: small().to_model(), "Trainer.fit first"),
        (lambda: DgmrfModule.load_from_checkpoint("nowhere"), "no checkpoint at nowhere"),
        (lambda: GridDataModule(VALUES, validation=1), "from 0 to under 1"),
        (lambda: GridDataModule(VALUES, batch_size=0), "1 or more"),
    ],
)
def test_a_mistake_is_explained(mistake, message):
    with pytest.raises(InputError, match=message):
        mistake()


@pytest.mark.parametrize(
    ("arguments", "stage", "values", "message"),
    [
        ({}, "fit", np.stack([VALUES] * 3), "bands=3 to build_prior, or give the data module a batch_size"),
        ({}, "fit", 0 * VALUES, "no prior to learn"),
        ({}, "validate", VALUES, "no validation cells"),
        ({}, "test", VALUES, "no test cells"),
        ({"accumulate_grad_batches": 2}, "fit", VALUES, "L-BFGS cannot accumulate"),
        ({"precision": "bf16-mixed"}, "fit", VALUES, "too low"),
    ],
)
def test_what_cannot_work_is_refused(trainer, arguments, stage, values, message):
    with pytest.raises(InputError, match=message):
        getattr(trainer(max_steps=1, **arguments), stage)(small(), GridDataModule(values))
