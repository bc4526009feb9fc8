"""The mean of a sweep's satellite predictions, beside the mean of their scores.

python experiments/seed_mean.py SWEEP_FOLDER
"""

import sys
from pathlib import Path

import numpy as np

from dgmrf.datasets.heaton import heaton
from dgmrf.scores import score


def main(folder: Path) -> None:
    data = heaton("satellite")
    truth = data.truth[data.hidden]
    means = [np.load(path)["mean"][data.hidden] for path in folder.rglob("prediction.npz")]
    print(f"Mean MAE of {len(means)} runs: {np.mean([score(truth, each)['mae'] for each in means]):.3f}")
    print(f"MAE of their mean: {score(truth, np.mean(means, 0))['mae']:.3f}")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
