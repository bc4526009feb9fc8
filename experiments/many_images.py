"""Does a prior learned from many images fill a mostly hidden one better than a prior learned from it alone?

    python experiments/many_images.py

Every other date of the Madrid series is laid under real clouds, and filled from its own clear cells. Its
prior is learned either from those cells alone, or from the dates in between, which are never scored.
"""

import argparse
from collections.abc import Sequence

import numpy as np
from fitting import quiet_trainer

import dgmrf
from dgmrf.datasets.cases import madrid
from dgmrf.prior import SeqFilter, build_prior
from dgmrf.scores import score
from dgmrf.training import DgmrfModule, GridDataModule

_STEPS = 12
_PATTERNS = (3, 5, 6, 7)  # of cloud, which are numbered from the thinnest


def learn(grids: Sequence[np.ndarray], steps: int) -> dgmrf.Model:
    """Fit one prior to all of the grids."""
    module = DgmrfModule(build_prior(SeqFilter, depth=3, intrinsic=True), "em")
    quiet_trainer(steps).fit(module, GridDataModule(list(grids)))
    return module.to_model()


def scores_of(truth: np.ndarray, cloudy: np.ndarray, model: dgmrf.Model | None) -> list[float]:
    """Return the MAE, the CRPS and the coverage under the clouds."""
    hidden = np.isnan(cloudy) & ~np.isnan(truth)
    filled = dgmrf.fill(cloudy, model=model, transform="auto" if model else "none", progress=False)
    scores = score(truth[hidden], filled.mean[hidden], filled.sd[hidden])
    return [scores[name] for name in ("mae", "crps", "cvg")]


def main(argv: Sequence[str] | None = None) -> None:
    """Print a row of mean scores for each pattern of cloud."""
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--dates", type=int, default=28, help="how many of the series' dates to use")
    parser.add_argument("--steps", type=int, default=_STEPS, help="of EM")
    arguments = parser.parse_args(argv)

    dates = madrid().truth[: arguments.dates]
    targets = dates[::2]
    shared = learn(dates[1::2], arguments.steps)
    print("| Hidden | Alone: MAE / CRPS / CVG | Shared | Dates won by shared | `fill`, alone |")
    print("|---|---|---|---|---|")
    for pattern in _PATTERNS:
        clouds = np.isnan(madrid(pattern).observed[0])
        rows = []
        for truth in targets:
            cloudy = np.where(clouds, np.nan, truth)
            models = [learn([cloudy], arguments.steps), shared, None]
            rows.append([scores_of(truth, cloudy, model) for model in models])
        alone, of_shared, of_fill = (
            " / ".join(f"{value:.2f}" for value in means) for means in np.mean(rows, axis=0)
        )
        won = sum(with_shared[1] < with_own[1] for with_own, with_shared, _ in rows)  # by CRPS
        print(f"| {clouds.mean():.0%} | {alone} | {of_shared} | {won} of {len(rows)} | {of_fill} |")


if __name__ == "__main__":
    main()
