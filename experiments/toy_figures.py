"""Draws the toy data's pictures into the folder of `dgmrf train -m experiment=toy_table`.

python experiments/toy_figures.py FOLDER
"""

import sys
from pathlib import Path

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from omegaconf import OmegaConf
from scipy import ndimage

import dgmrf
from dgmrf.datasets import Dataset
from dgmrf.datasets.toy import toy
from dgmrf.kernels.stencil import Stencil, run_chain
from dgmrf.plots import GAP_COLOUR

PICTURED = {
    "matern": "Matérn (true without edges)",
    "plus_depth1": "plus, depth 1",
    "plus_depth3": "plus, depth 3",
    "seq3_depth3": "seq 3×3, depth 3",
    "seq5_depth3": "seq 5×5, depth 3",
}


def run_of(folder: Path, row: str, edges: bool) -> Path:
    runs = (path.parent for path in sorted(folder.glob(f"{row}/*/.hydra")))
    return next(run for run in runs if OmegaConf.load(run / ".hydra" / "config.yaml").data.edges == edges)


def dataset_of(run: Path) -> Dataset:
    data = OmegaConf.load(run / ".hydra" / "config.yaml").data
    return toy(data.edges, data.seed, data.rows, data.columns)


def draw(axis: Axes, grid: np.ndarray, title: str, limit: float, colours: str = "viridis") -> None:
    axis.imshow(grid, cmap=colormaps[colours].with_extremes(bad=GAP_COLOUR), vmin=-limit, vmax=limit)
    axis.set_title(title, fontsize=9)
    axis.set_axis_off()


def inpainting_figure(output: Path) -> Figure:
    figure = Figure(figsize=(15, 4.2), dpi=100, layout="constrained")
    for edges, axes in zip((False, True), figure.subplots(2, 2 + len(PICTURED)), strict=True):
        dataset = dataset_of(run_of(output, "matern", edges))
        limit = np.percentile(np.abs(dataset.truth), 99)
        draw(axes[0], dataset.truth[0], "Truth", limit)
        draw(axes[1], dataset.observed[0], "Observed", limit)
        for axis, (model, title) in zip(axes[2:], PICTURED.items(), strict=True):
            mean = np.load(run_of(output, model, edges) / "prediction.npz")["mean"]
            rmse = np.sqrt(np.mean((mean - dataset.truth)[dataset.hidden] ** 2))
            draw(axis, mean[0], f"{title}\nRMSE {rmse:.2f}", limit)
    return figure


def layers_figure(run: Path) -> Figure:
    """Each filter above its output. Cells that a gap or the border has reached are left blank."""
    (observed,) = dataset_of(run).observed
    field, valid = np.nan_to_num(observed)[None, None], np.isfinite(observed)
    figure = Figure(figsize=(12, 4.2), dpi=100, layout="constrained")
    filters, fields = figure.subplots(2, 4, height_ratios=(2, 3))
    filters[0].set_axis_off()
    draw(fields[0], observed, "Data", np.nanpercentile(np.abs(observed), 99))
    for number, layer in enumerate(dgmrf.Model.load(run).slices[0].parameters.layers, start=1):
        stencil = Stencil(np.array(layer["weights"]), tuple(map(tuple, layer["offsets"])))
        window = np.full((3, 3), np.nan)
        for (dy, dx), tap in zip(stencil.offsets, stencil.weights.flatten().tolist(), strict=True):
            window[1 + dy, 1 + dx] = tap
            filters[number].text(1 + dx, 1 + dy, f"{tap:.2f}", ha="center", va="center", fontsize=9)
        draw(filters[number], window, f"Filter {number}", 2 * np.nanmax(np.abs(window)), "RdBu_r")
        field, valid = run_chain(field, [stencil]), ndimage.binary_erosion(valid)
        hidden = np.where(valid, field[0, 0], np.nan)
        draw(fields[number], hidden, f"Layer {number}, sd {np.nanstd(hidden):.2f}", 3 * np.nanstd(hidden))
    return figure


def main(folder: Path) -> None:
    inpainting_figure(folder).savefig(folder / "inpainting.png")
    layers_figure(run_of(folder, "plus_depth3", edges=True)).savefig(folder / "layers.png")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
