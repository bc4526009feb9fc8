"""Two processes share the grids out, and learn what one process does."""

import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch

from dgmrf.training.main import main

pytestmark = pytest.mark.slow

# Five grids, so that one process has none in the last batch of a pass, and one fewer to validate.
SCRIPT = """
import sys
import torch
from pytorch_lightning import Trainer
from dgmrf.datasets.toy import toy
from dgmrf.prior import SeqFilter, build_prior
from dgmrf.training import DgmrfModule, GridDataModule

processes = int(sys.argv[1])
grids = [toy(seed=seed, rows=16, columns=16 + 2 * seed) for seed in range(5)]
results = {}
for objective, activation, options in [
    ("paper", "none", {}),
    ("collapsed", "none", {"iterations": 3}),
    ("em", "smooth", {"iterations": 2, "linear_steps": 3}),
]:
    prior = build_prior(SeqFilter, activation=activation)
    module = DgmrfModule(prior, objective, frame=1, sigma=0.02, posterior={"draws": 2}, **options)
    trainer = Trainer(
        max_steps=4, accelerator="cpu", devices=processes, strategy="ddp" if processes > 1 else "auto",
        logger=False, enable_checkpointing=False, enable_progress_bar=False,
    )
    trainer.fit(module, GridDataModule(grids, validation=0.1, batch_size=4 // processes))
    results[objective] = {"state": module.state_dict(), "metrics": dict(trainer.callback_metrics)}
torch.save(results, f"{processes}_{trainer.global_rank}.pt")
"""


def test_two_processes_learn_and_score_as_one_does():
    Path("fit.py").write_text(SCRIPT)
    for processes in "12":
        subprocess.run([sys.executable, "fit.py", processes], check=True, timeout=280)
    alone, first, second = (torch.load(f"{name}.pt") for name in ("1_0", "2_0", "2_1"))
    torch.testing.assert_close(first, second, rtol=0, atol=0)
    torch.testing.assert_close(first, alone, rtol=1e-3, atol=1e-4)


def test_the_command_starts_its_own_processes(small):
    bands = torch.randn(4, 16, 18, generator=torch.Generator().manual_seed(0)).cumsum(1).cumsum(2)
    np.save("set.npy", bands.numpy())
    options = ["data=file", "data.path=set.npy", "validation.share=0.1", "fit.iterations=3", *small[2:]]
    main([*options, "batch_size=4", "hydra.run.dir=one"])
    main([*options, "batch_size=2", "trainer=ddp", "hydra.run.dir=two"])
    one, two = (json.loads(Path(run, "metrics.json").read_text()) | {"seconds": 0} for run in ("one", "two"))
    assert two == pytest.approx(one, rel=1e-3)
    assert pd.read_csv("two/metrics.csv").dropna(subset="loss").step.tolist() == [1, 2]
