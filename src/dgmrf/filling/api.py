"""`dgmrf.fill`"""

import os
import warnings
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import dask
import numpy as np

from dgmrf.errors import DgmrfWarning, InputError
from dgmrf.filling.forecast import Forecast
from dgmrf.filling.notices import axis_warnings, jump_warnings, progress_bar, suspect_warnings, thinned
from dgmrf.filling.options import Options, check_level, check_options, check_threshold
from dgmrf.filling.reports import Report, Summary, report_of
from dgmrf.filling.routes import fill_any
from dgmrf.filling.tiling.runner import Runner
from dgmrf.filling.totals import region_means
from dgmrf.labels.arrays import UserArray, is_lazy
from dgmrf.labels.storage import Storage
from dgmrf.labels.to_scene import Prepared, on_graph, prepared
from dgmrf.model.file import Model


class FillResult:
    """A filled grid and its uncertainty, in the kind of array that was given.

    Attributes
    ----------
    mean
        The data with its gaps filled by their predictive mean. Outside the domain, the data as they were.
    sd
        The predictive standard deviation, noise included. NaN outside the domain.
    samples
        Conditional simulations along a new first axis: whole fields that keep the observed values.
    model : Model
        What was learned. Pass it to `fill`, or save it, to fill other scenes without learning.
    report : dict
        The counts ``observed``, ``filled`` and ``unfilled``, the ``expected_mae`` in the gaps,
        how many ``tiles`` were solved, the ``transform``, any ``warnings``, and in ``slices`` what was
        chosen for each date or band.
    """

    def __init__(self, grid: UserArray, forecast: Forecast, layers: Any, findings: Any, redraw: Any) -> None:
        self.mean, self.sd, self.samples = grid.restore(layers)
        self._grid, self._forecast, self._layers = grid, forecast, layers
        self._pending, self._redraw = findings, redraw

    @cached_property
    def _findings(self) -> tuple[Model, Report]:
        model, report = self._pending.compute() if is_lazy(self._pending) else self._pending
        for line in report["warnings"]:
            warnings.warn(line, DgmrfWarning, stacklevel=4)
        return model, report

    @property
    def model(self) -> Model:
        return self._findings[0]

    @property
    def report(self) -> dict[str, Any]:
        return self._findings[1]

    def compute(self) -> "FillResult":
        """Load a lazy result in one pass. Computing its parts one by one repeats the work for each."""
        lazy = self._forecast
        layers, latent, given, findings = dask.compute(
            self._layers, lazy.latent[:2], lazy.given, self._pending
        )
        forecast = replace(lazy, latent=latent, given=given)
        result = FillResult(self._grid, forecast, layers, findings, self._redraw)
        _ = result._findings  # gives the warnings
        return result

    def quantile(self, q: float) -> Any:
        """The value that each cell stays under with chance `q`; 0.5 gives the median."""
        return self._grid.layer(self._forecast.quantile(check_level(q), self.model), "quantile")

    def exceedance(self, threshold: float) -> Any:
        """The chance that each cell lies above `threshold`. NaN outside the domain."""
        return self._grid.layer(
            self._forecast.exceedance(check_threshold(threshold), self.model), "exceedance"
        )

    def total(self, regions: Any) -> Any:
        """The mean (not the sum) of each region, as a DataFrame of ``mean``, ``sd`` and ``cells``.

        `regions` labels cells with whole numbers, with 0 or NaN for none. One grid gives a row for each slice
        and region; labels that vary along the slices too pool them, as for a monthly mean. The sd comes from
        the samples, of which 32 are drawn for the purpose if there are fewer than 20.
        """
        enough = len(self._layers) >= 22
        (layers,) = dask.compute(self._layers if enough else self._redraw(self.model).layers())
        return region_means(self._grid, regions, layers, self._forecast.period)

    def __repr__(self) -> str:
        return f"FillResult(shape={tuple(self.mean.shape)}, samples={len(self.samples)})"


def fill(
    data: Any,
    domain: Any = None,
    covariates: Any = None,
    samples: int = 0,
    effort: str = "balanced",
    seed: int = 0,
    *,
    nodata: float | Sequence[float] | None = None,
    bounds: tuple[float, float] | None = None,
    noise: Any = None,
    denoise: bool = False,
    independent: bool = False,
    model: Model | str | os.PathLike[str] | None = None,
    threads: int | None = None,
    progress: bool | None = None,
    transform: str = "auto",
    clouds: Any = None,
    clouds_are: Any = None,
    grow: int = 0,
    every: str | None = None,
    period: float | None = None,
    graph: Any = None,
) -> FillResult:
    """Fill the gaps in a grid, or in a stack of grids, with error bars.

    Learns a prior under which ``G x`` is white noise, for a stack of convolutions ``G``, and returns the
    posterior of the field ``x`` given the observed cells.

    Parameters
    ----------
    data : numpy.ndarray, torch.Tensor, xarray.DataArray or dask.array.Array
        Gaps are NaN, infinite or masked, or marked by a DataArray's CF attributes. The last two axes are
        space, unless labels say otherwise; any others make a stack. Data on Dask give a lazy result.
    domain : array, "interior" or "footprint", optional
        Where to fill: the cells that are not 0, NaN or masked. Other cells pass through, and are not
        used as data. "interior" is the cells that any slice observes, and the holes that they enclose.
        "footprint" is their convex hull. By default, everywhere.
    covariates : array, or list, dict or Dataset of arrays, optional
        Related fields on the same grid, such as elevation: one grid, or one for each slice.
        DataArrays are matched by their coordinates, and other arrays by position.
    samples : int
        How many conditional simulations to draw.
    effort : {"fast", "balanced", "best"}
        How far to search for a model.
    seed : int
        The same seed gives the same result.
    nodata : float or list of float, optional
        Further values that mark gaps.
    bounds : (float, float), optional
        Limits of the values, such as ``(0, np.inf)`` for rain.
    noise : float or array, optional
        The standard deviation of the measurements, in the data's units, if it is known: one, or each cell's.
    denoise : bool
        Replace the observed values by their estimates too.
    independent : bool
        Fill each slice of a stack without the others.
    model : Model or path, optional
        The model of an earlier result, its file, or a run folder of `dgmrf train`, used instead of
        learning one.
    threads : int, optional
        By default, all cores.
    progress : bool, optional
        Show a progress bar. By default, only on a terminal.
    transform : {"auto", "none", "log", "sqrt", "boxcox"}
        A monotone warp in front of the model, for skewed values. "auto" uses one where it helps.
    clouds : array, optional
        A quality band. Its bad cells are gaps too.
    clouds_are : str or list, optional
        What is bad: values, "bits:1,3,4", CF flag meanings, "landsat", "sentinel2" or "modis-lst".
        By default, all but 0.
    grow : int
        Widen the clouds by so many cells.
    every : str, optional
        Give the result on regular dates, such as "10D". The data must be a DataArray with dates.
    period : float, optional
        For angles, a full turn, such as 360. By default it follows from a CF standard name; 0 means none.
    graph : sparse matrix, edge list or NetworkX graph, optional
        Then `data` has one value for each node, and so has each covariate. Edges name nodes by their
        position, or by the index of a pandas Series.

    Returns
    -------
    FillResult
        With `mean`, `sd`, `samples`, `model` and `report`.

    Raises
    ------
    InputError
        If nothing is observed, or an argument cannot be used.
    FitError
        If a solve fails.

    Examples
    --------
    >>> import numpy as np, dgmrf
    >>> y, x = np.mgrid[:40, :60]
    >>> truth = np.sin(x / 9) * np.cos(y / 7)
    >>> data = np.where(np.hypot(x - 30, y - 20) < 5, np.nan, truth)
    >>> result = dgmrf.fill(data, effort="fast")
    >>> result.report["filled"]
    69
    >>> bool(np.abs(result.mean - truth).max() < 0.2)
    True
    """
    options = check_options(
        samples=samples,
        effort=effort,
        seed=seed,
        bounds=bounds,
        noise=None if np.ndim(noise) > 1 else noise,
        denoise=denoise,
        independent=independent,
        threads=threads,
        model=model,
        transform=transform,
    )
    grid = (UserArray.of if graph is None else UserArray.of_nodes)(data, nodata=nodata)
    labels = {"clouds": clouds, "clouds_are": clouds_are, "grow": grow, "every": every, "period": period}
    if graph is None:
        job = prepared(grid, domain, covariates, **labels, noise=noise if np.ndim(noise) > 1 else None)
        options = replace(options, noise=job.noise or options.noise)
    elif any(np.ndim(each) or each for each in labels.values()) or np.ndim(noise):
        raise InputError(f"A graph takes none of {', '.join(labels)}, and one level of noise.")
    else:
        job = on_graph(grid, graph, domain, covariates)
    for line in grid.notes() + axis_warnings(grid.data):
        warnings.warn(line, DgmrfWarning, stacklevel=2)
    lazy = is_lazy(grid.data)
    with progress_bar(progress) as advance:
        forecast = _forecast(job, options, Runner(advance, options.threads, lazy=lazy))
    findings = (dask.delayed(_findings) if lazy else _findings)(
        forecast.summary, thinned(job.grid.data).data, job.scene.period, grid.storage
    )
    result = FillResult(
        job.grid, forecast, forecast.layers(), findings, partial(_redrawn, job, options, lazy)
    )
    if lazy:
        return result
    _ = result._findings  # gives the warnings
    return result


def _forecast(job: Prepared, options: Options, runner: Runner) -> Forecast:
    return replace(fill_any(job.scene, options, runner), shown=job.shown, period=job.scene.period)


def _redrawn(job: Prepared, options: Options, lazy: bool, model: Model) -> Forecast:
    runner = Runner(lambda share: None, options.threads, lazy=lazy)
    return _forecast(job, replace(options, model=model, samples=32), runner)


def _findings(summary: Summary, sample: Any, period: float, storage: Storage) -> tuple[Model | None, Report]:
    report = report_of(summary.accounts, summary.tiles, warp=summary.model.warp if summary.model else None)
    report["warnings"][:0] = suspect_warnings(storage.without_flags(sample), "nodata={}")
    report["warnings"][:0] = [] if period else jump_warnings(sample, "period={}")
    return summary.model, report
