"""Accuracy and coverage of `dgmrf.fill` beside its peers, as one table.

    python experiments/quality.py [CASE ...] [--effort fast] [--seeds 5] [--no-peers]

The peers are deterministic and slow, so their predictions are kept in outputs/quality and used again.
"""

import argparse
import hashlib
import sys
import warnings
from pathlib import Path

import numpy as np
from cases import CASES, Problem
from peers import PEERS, Prediction

import dgmrf
from dgmrf.engine.scene import EFFORT_NAMES
from dgmrf.scores import SCORE_NAMES, score

KEPT = Path("outputs/quality")


def kept_prediction(peer: str, grid: np.ndarray, smoothness: float) -> Prediction:
    digest = hashlib.sha256(np.nan_to_num(grid, nan=-1e30).tobytes() + repr(smoothness).encode()).hexdigest()
    path = KEPT / f"{peer}_{digest[:16]}.npy"
    if not path.exists():
        mean, sd = PEERS[peer](grid, smoothness)
        KEPT.mkdir(parents=True, exist_ok=True)
        np.save(path, [mean] if sd is None else [mean, sd])
    mean, *sd = np.load(path)
    return mean, sd[0] if sd else None


def peer_scores(peer: str, problem: Problem) -> dict[str, float]:
    """A peer sees each slice on its own."""
    shape = (-1, *problem.data.shape[-2:])
    slices = zip(problem.data.reshape(shape), problem.scored.reshape(shape), strict=True)
    means, sds = [], []
    for grid, scored in slices:
        if scored.any():
            mean, sd = kept_prediction(peer, grid, problem.smoothness)
            means.append(mean[scored])
            sds += [] if sd is None else [sd[scored]]
    return score(problem.truth[problem.scored], np.concatenate(means), np.concatenate(sds) if sds else None)


def own_scores(problem: Problem, effort: str, seed: int) -> dict[str, float]:
    result = dgmrf.fill(problem.data, domain=problem.domain, effort=effort, seed=seed, progress=False)
    return score(*(each[problem.scored] for each in (problem.truth, result.mean, result.sd)))


def averaged(scores: list[dict[str, float]]) -> dict[str, float]:
    return {name: float(np.mean([each[name] for each in scores])) for name in scores[0]}


def cells(scores: dict[str, float], names: tuple[str, ...]) -> str:
    return " / ".join(
        f"{scores[name]:#.4g}" if scores[name] >= 10 else f"{scores[name]:.3f}" for name in names
    )


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("cases", nargs="*", metavar="CASE", help=f"any of {', '.join(CASES)}; by default all")
    parser.add_argument("--effort", default="balanced", choices=EFFORT_NAMES)
    parser.add_argument("--seeds", type=int, default=5, help="seeds to average over; a stack gets one")
    parser.add_argument("--no-peers", action="store_true")
    options = parser.parse_args()
    if unknown := set(options.cases) - set(CASES):
        parser.error(f"there is no case {unknown.pop()}; choose from {', '.join(CASES)}")
    peers = [] if options.no_peers else list(PEERS)
    warnings.simplefilter("ignore", dgmrf.DgmrfWarning)

    titles = [f"{peer} {'MAE / CRPS / CVG' if peer == 'gpboost' else 'MAE'}" for peer in peers]
    print("| Case |", " | ".join(["dgmrf MAE / RMSE / CRPS / INT / CVG", *titles]), "|")
    print("|---" * (2 + len(peers)) + "|")
    for case in options.cases or CASES:
        problems = CASES[case]()
        seeds = range(options.seeds if problems[0].data.ndim == 2 else 1)
        row = [
            cells(averaged([own_scores(p, options.effort, s) for p in problems for s in seeds]), SCORE_NAMES)
        ]
        for peer in peers:
            scores = averaged([peer_scores(peer, problem) for problem in problems])
            row.append(cells(scores, ("mae", "crps", "cvg") if "crps" in scores else ("mae",)))
        print(f"| {case} |", " | ".join(row), "|", flush=True)


if __name__ == "__main__":
    try:
        main()
    except dgmrf.DgmrfError as error:
        sys.exit(str(error))
