"""The toy data: inpainting beside the true Matérn model, and what three plus filters learn from edges."""

from pathlib import Path

import numpy as np
import torch
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from omegaconf import OmegaConf
from scipy import ndimage
from sweeps import results, run_sweeps, saved_state, write_table

from dgmrf.datasets import Dataset
from dgmrf.datasets.toy import toy
from dgmrf.kernels.stencil import apply_stencil
from dgmrf.plots import GAP_COLOUR
from dgmrf.prior import PlusFilter, build_prior

MODELS = {"matern": "model/filter=matern"} | {
    f"{filter}_depth{depth}": f"model/filter={filter} model.depth={depth} seed=0,1,2"
    for filter in ("plus", "seq3", "seq5")
    for depth in (1, 3)
}
# This family holds the true model, so any shortfall is the fit's: EM shows what the mean-field bound costs.
MODELS["plus_depth1_em"] = f"{MODELS['plus_depth1']} fit=em fit.steps=40"
DATA = {"plain": "data.edges=false", "edges": "data.edges=true"}
SWEEPS = {
    f"{data}_{model}": f"experiment=toy {DATA[data]} {MODELS[model]}" for data in DATA for model in MODELS
}
# Whether a correlated q helps the non-linear model, on a grid small enough for q to settle.
SMALL = "experiment=toy data.edges=true data.rows=60 data.columns=80 model.depth=3 model.scale=max seed=0,1,2"
NON_LINEAR = f"{SMALL} model.activation=prelu fit=paper fit.steps=3000 fit.q_samples=1"
SWEEPS |= {
    "small_linear": SMALL,
    "small_prelu": NON_LINEAR,
    "small_prelu_correlated": f"{NON_LINEAR} fit.q_depth=4",
}
PICTURED = {
    "matern": "Matérn (true without edges)",
    "plus_depth1": "plus, depth 1",
    "plus_depth3": "plus, depth 3",
    "seq3_depth3": "seq 3×3, depth 3",
    "seq5_depth3": "seq 5×5, depth 3",
}


def dataset_of(run: Path) -> Dataset:
    data = OmegaConf.load(run / ".hydra" / "config.yaml").data
    return toy(data.edges, data.seed, data.rows, data.columns)


def draw(axis: Axes, grid: np.ndarray, title: str, limit: float, colours: str = "viridis") -> None:
    axis.imshow(grid, cmap=colormaps[colours].with_extremes(bad=GAP_COLOUR), vmin=-limit, vmax=limit)
    axis.set_title(title, fontsize=9)
    axis.set_axis_off()


def inpainting_figure(output: Path) -> Figure:
    figure = Figure(figsize=(15, 4.2), dpi=100, layout="constrained")
    for data, axes in zip(DATA, figure.subplots(len(DATA), 2 + len(PICTURED)), strict=True):
        dataset = dataset_of(output / f"{data}_matern" / "0")
        limit = np.percentile(np.abs(dataset.truth), 99)
        draw(axes[0], dataset.truth[0], "Truth", limit)
        draw(axes[1], dataset.observed[0], "Observed", limit)
        for axis, (model, title) in zip(axes[2:], PICTURED.items(), strict=True):
            mean = np.load(output / f"{data}_{model}" / "0" / "prediction.npz")["mean"]
            rmse = np.sqrt(np.mean((mean - dataset.truth)[dataset.hidden] ** 2))
            draw(axis, mean[0], f"{title}\nRMSE {rmse:.2f}", limit)
    return figure


@torch.no_grad()
def layers_figure(run: Path) -> Figure:
    """Each filter above its output. Cells that a gap or the border has reached are left blank."""
    prior = build_prior(PlusFilter, 3, bias=False)
    state = saved_state(run)
    prior.load_state_dict({key: state[f"model.prior.{key}"] for key in prior.state_dict()})
    (observed,) = dataset_of(run).observed
    field, valid = torch.from_numpy(np.nan_to_num(observed))[None, None], np.isfinite(observed)
    figure = Figure(figsize=(12, 4.2), dpi=100, layout="constrained")
    filters, fields = figure.subplots(2, 4, height_ratios=(2, 3))
    filters[0].set_axis_off()
    draw(fields[0], observed, "Data", np.nanpercentile(np.abs(observed), 99))
    for number, stencil in enumerate(prior.stencils() or (), start=1):
        window = np.full((3, 3), np.nan)
        for (dy, dx), tap in zip(stencil.offsets, stencil.weights.flatten().tolist(), strict=True):
            window[1 + dy, 1 + dx] = tap
            filters[number].text(1 + dx, 1 + dy, f"{tap:.2f}", ha="center", va="center", fontsize=9)
        draw(filters[number], window, f"Filter {number}", 2 * np.nanmax(np.abs(window)), "RdBu_r")
        field, valid = apply_stencil(field, stencil), ndimage.binary_erosion(valid)
        hidden = np.where(valid, field[0, 0].numpy(), np.nan)
        draw(fields[number], hidden, f"Layer {number}, sd {np.nanstd(hidden):.2f}", 3 * np.nanstd(hidden))
    return figure


def main(argv: list[str] | None = None) -> None:
    output = run_sweeps("toy", __doc__, SWEEPS, argv)
    table = results(output, SWEEPS)
    write_table(output, table)
    if len(table) == len(SWEEPS):
        inpainting_figure(output).savefig(output / "inpainting.png")
        layers_figure(output / "edges_plus_depth3" / "0").savefig(output / "layers.png")


if __name__ == "__main__":
    main()
