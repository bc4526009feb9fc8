"""Draw the toy data's pictures into the folder of `dgmrf train -m experiment=toy_table`.

python experiments/toy_figures.py FOLDER
"""

import sys
from pathlib import Path

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from omegaconf import DictConfig, OmegaConf
from scipy import ndimage

import dgmrf
from dgmrf.datasets import Dataset
from dgmrf.datasets.toy import toy
from dgmrf.kernels.stencil import Stencil, run_chain
from dgmrf.plots import GAP_COLOUR
from dgmrf.scores import score

# The rows of the table that are drawn, and their titles.
PICTURED = {
    "matern": "Matérn (true without edges)",
    "plus_depth1": "plus, depth 1",
    "plus_depth3": "plus, depth 3",
    "seq3_depth3": "seq 3×3, depth 3",
    "seq5_depth3": "seq 5×5, depth 3",
}
_COLOURED_PERCENT = 99  # of the values lie within the colour scale, so that a few extremes do not pale it
_FONT_SIZE = 9


def inpainting_figure(folder: Path) -> Figure:
    """Draw the truth, the data and each model's mean: without edges in the top row, and with them below."""
    figure = Figure(figsize=(15, 4.2), dpi=100, layout="constrained")
    rows_of_axes = figure.subplots(2, 2 + len(PICTURED))
    for edges, (truth_axis, data_axis, *model_axes) in zip((False, True), rows_of_axes, strict=True):
        dataset = _dataset_of(_first_run(folder, "matern", edges))
        limit = np.percentile(np.abs(dataset.truth), _COLOURED_PERCENT)
        _draw(truth_axis, dataset.truth[0], "Truth", limit)
        _draw(data_axis, dataset.observed[0], "Observed", limit)
        for axis, (row, title) in zip(model_axes, PICTURED.items(), strict=True):
            with np.load(_first_run(folder, row, edges) / "prediction.npz") as prediction:
                mean = prediction["mean"]
            rmse = score(dataset.truth[dataset.hidden], mean[dataset.hidden])["rmse"]
            _draw(axis, mean[0], f"{title}\nRMSE {rmse:.2f}", limit)
    return figure


def layers_figure(run: Path) -> Figure:
    """Draw each plus filter of a run above its output. Cells that a gap or the border reaches are blank."""
    (observed,) = _dataset_of(run).observed
    (fitted,) = dgmrf.Model.load(run).slices
    stencils = fitted.parameters.steps

    figure = Figure(figsize=(12, 4.2), dpi=100, layout="constrained")
    filter_axes, field_axes = figure.subplots(2, 1 + len(stencils), height_ratios=(2, 3))
    filter_axes[0].set_axis_off()
    _draw(field_axes[0], observed, "Data", np.nanpercentile(np.abs(observed), _COLOURED_PERCENT))

    field = np.nan_to_num(observed)[None, None]
    is_valid = np.isfinite(observed)
    for number, stencil in enumerate(stencils, start=1):
        _draw_filter(filter_axes[number], stencil, f"Filter {number}")
        field = run_chain(field, [stencil._replace(bias=None)])
        is_valid = ndimage.binary_erosion(is_valid)  # by the same plus shape
        output = np.where(is_valid, field[0, 0], np.nan)
        sd = np.nanstd(output)
        _draw(field_axes[number], output, f"Layer {number}, sd {sd:.2f}", limit=3 * sd)
    return figure


def main(folder: Path) -> None:
    """Write inpainting.png and layers.png."""
    inpainting_figure(folder).savefig(folder / "inpainting.png")
    layers_figure(_first_run(folder, "plus_depth3", edges=True)).savefig(folder / "layers.png")


def _first_run(folder: Path, row: str, edges: bool) -> Path:
    runs = [path.parent for path in sorted(folder.glob(f"{row}/*/.hydra"))]
    return next(run for run in runs if _data_config(run).edges == edges)


def _data_config(run: Path) -> DictConfig:
    return OmegaConf.load(run / ".hydra" / "config.yaml").data


def _dataset_of(run: Path) -> Dataset:
    data = _data_config(run)
    return toy(data.edges, data.seed, data.rows, data.columns)


def _draw(axis: Axes, grid: np.ndarray, title: str, limit: float, colours: str = "viridis") -> None:
    axis.imshow(grid, cmap=colormaps[colours].with_extremes(bad=GAP_COLOUR), vmin=-limit, vmax=limit)
    axis.set_title(title, fontsize=_FONT_SIZE)
    axis.set_axis_off()


def _draw_filter(axis: Axes, stencil: Stencil, title: str) -> None:
    """Draw a filter of 3×3 cells with its taps written on it, in colours pale enough to read them."""
    window = np.full((3, 3), np.nan)
    for (dy, dx), tap in zip(stencil.offsets, stencil.weights.flat, strict=True):
        window[1 + dy, 1 + dx] = tap
        axis.text(1 + dx, 1 + dy, f"{tap:.2f}", ha="center", va="center", fontsize=_FONT_SIZE)
    _draw(axis, window, title, limit=2 * np.nanmax(np.abs(window)), colours="RdBu_r")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
