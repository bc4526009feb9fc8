"""`-m search=optuna`: a Hydra sweeper that lets Optuna choose the runs.

Hydra's own plugin for this needs Optuna 2, or else a Hydra that is not yet released. This one reads the same
`hydra.sweeper.params` and the same syntax, and runs its trials through any launcher.
"""

import logging
import math
import shlex
import shutil
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import IntervalSweep, Override, RangeSweep
from hydra.core.plugins import Plugins
from hydra.core.utils import JobReturn, JobStatus
from hydra.plugins.sweeper import Sweeper
from hydra.types import HydraContext, TaskFunction
from hydra.utils import instantiate
from omegaconf import DictConfig, OmegaConf

from dgmrf.errors import DgmrfError, FitError, InputError
from dgmrf.pipeline.model import IN_A_RUN
from dgmrf.training.config.composing import key_of, with_sweeper_params

if TYPE_CHECKING:
    from optuna import Study, Trial
    from optuna.distributions import BaseDistribution

log = logging.getLogger(__name__)

# Hydra takes a plugin only from the namespace hydra_plugins. A real package there would be imported by every
# Hydra program in the environment, so this is only another name for the present module.
_PLUGIN_MODULE = "hydra_plugins.dgmrf"
RESULTS_FILE = "optimization_results.yaml"  # as Hydra's plugin names it
# Once so many random proposals in a row have all been run before, the space is taken as exhausted.
_MOST_REPEATS = 300
_GROUPS_THAT_MOVE_THE_CELLS = ("data", "gaps", "faults", "validation")
_KEYS_THAT_DO_NOT = ("data.use_covariates", "data.covariates")

Space = dict[str, "BaseDistribution"]  # by the keys of overrides


class OptunaSearch(Sweeper):
    """Minimises what each run returns, over the keys that have several values.

    `max_batch_size` trials are launched at once. A trial that fails is passed over, and none is run twice.
    """

    __module__ = _PLUGIN_MODULE

    def __init__(self, max_batch_size: int | None = None, params: DictConfig | None = None) -> None:
        self.at_once = max_batch_size or 1
        self.params = params

    def setup(self, *, hydra_context: HydraContext, task_function: TaskFunction, config: DictConfig) -> None:
        """Take the launcher that the config names."""
        self.hydra_context = hydra_context
        self.config = config
        self.launcher = Plugins.instance().instantiate_launcher(
            hydra_context=hydra_context, task_function=task_function, config=config
        )

    def sweep(self, arguments: list[str]) -> None:
        """Run the trials, and then name the best."""
        import optuna

        assert self.config is not None and self.hydra_context is not None
        parser = OverridesParser.create(self.hydra_context.config_loader)
        overrides = parser.parse_overrides(with_sweeper_params(self.params, arguments))
        fixed = [str(each.input_line) for each in overrides if not each.is_sweep_override()]
        space = search_space(overrides)

        folder = Path(self.config.hydra.sweep.dir)
        folder.mkdir(parents=True, exist_ok=True)
        OmegaConf.save(self.config, folder / "multirun.yaml")
        optuna.logging.set_verbosity(optuna.logging.WARNING)
        study = optuna.create_study(direction="minimize", sampler=instantiate(self.config.search.sampler))
        runs = self._run_trials(study, space, fixed)
        _report(self.config, runs, fixed, folder)

    def _run_trials(self, study: "Study", space: Space, fixed: list[str]) -> dict[tuple[str, ...], JobReturn]:
        """Return each run, by the overrides that were chosen for it."""
        assert self.config is not None and self.launcher is not None
        runs: dict[tuple[str, ...], JobReturn] = {}
        while len(runs) < self.config.search.trials:
            count = min(self.at_once, self.config.search.trials - len(runs))
            trials = _new_trials(study, space, count, taken=set(runs), seed=len(runs))
            if not trials:
                log.info("Every choice has been tried.")
                break
            results = self.launcher.launch(
                [(*fixed, *choice) for choice in trials], initial_job_idx=len(runs)
            )
            for (choice, trial), result in zip(trials.items(), results, strict=True):
                runs[choice] = result
                study.tell(trial, _figure_of(result))  # infinity, for a failure, steers the sampler away
        return runs


def register() -> None:
    """Make the sweeper known to Hydra, for this process."""
    sys.modules[_PLUGIN_MODULE] = sys.modules[__name__]
    Plugins.instance().register(OptunaSearch)


def search_space(overrides: Sequence[Override]) -> Space:
    """Return a distribution for each override that has several values."""
    space = {each.get_key_element(): _distribution(each) for each in overrides if each.is_sweep_override()}
    if not space:
        raise InputError("There is nothing to search; give a key several values, as in model.depth=1,3,5.")
    for key in space:
        name = key.lstrip("+")
        if name.partition(".")[0] in _GROUPS_THAT_MOVE_THE_CELLS and name not in _KEYS_THAT_DO_NOT:
            raise InputError(f"Trials with different {key} are scored on different cells; give it one value.")
    return space


def _distribution(override: Override) -> "BaseDistribution":
    from optuna.distributions import CategoricalDistribution, FloatDistribution, IntDistribution

    sweep = override.value()
    if isinstance(sweep, IntervalSweep):
        assert sweep.start is not None and sweep.end is not None
        on_log_scale = "log" in sweep.tags
        if sweep.start > sweep.end or (on_log_scale and sweep.start <= 0):
            raise InputError(f"{override.input_line} must rise, and on a log scale must start above 0.")
        if isinstance(sweep.start, int) and isinstance(sweep.end, int):
            return IntDistribution(sweep.start, sweep.end, log=on_log_scale)
        return FloatDistribution(sweep.start, sweep.end, log=on_log_scale)
    values = sweep.range() if isinstance(sweep, RangeSweep) else None
    if isinstance(values, range):  # whole numbers have an order, which a sampler can use
        return IntDistribution(min(values), max(values), step=abs(values.step))
    return CategoricalDistribution(list(override.sweep_string_iterator()))


def _new_trials(
    study: "Study", space: Space, count: int, taken: set[tuple[str, ...]], seed: int
) -> dict[tuple[str, ...], "Trial"]:
    """Ask for trials that have not been run. Where the sampler repeats itself, chance takes its turn."""
    from optuna.samplers import RandomSampler
    from optuna.trial import TrialState

    sampler = study.sampler
    by_chance = RandomSampler(seed)
    trials: dict[tuple[str, ...], Trial] = {}
    repeats = 0
    while len(trials) < count and repeats < _MOST_REPEATS:
        study.sampler = by_chance if repeats else sampler
        trial = study.ask(space)
        choice = tuple(f"{key}={trial.params[key]}" for key in space)
        if choice in taken or choice in trials:
            study.tell(trial, state=TrialState.FAIL)  # samplers take no notice of these
            repeats += 1
        else:
            trials[choice] = trial
            repeats = 0
    study.sampler = sampler
    return trials


def _figure_of(result: JobReturn) -> float:
    try:
        figure = result.return_value
    except DgmrfError:  # the run has logged why
        return math.inf
    return math.inf if figure is None or math.isnan(figure) else figure


def _report(
    config: DictConfig, runs: dict[tuple[str, ...], JobReturn], fixed: list[str], folder: Path
) -> None:
    """Print the best run's command, and leave its model in the search's own folder."""
    metric = config.search.metric
    choice = min(runs, key=lambda choice: _figure_of(runs[choice]))
    best = runs[choice]
    figure = _figure_of(best)
    if math.isinf(figure):
        if best.status == JobStatus.COMPLETED:
            raise InputError(f"This fit gives no {metric}; for one without an sd, set search.metric=val/mae.")
        raise FitError(f"Every trial failed. The reasons are above, and in each train.log in {folder}.")

    assert best.hydra_cfg is not None
    best_folder = Path(best.hydra_cfg.hydra.runtime.output_dir)
    kept = [
        word for word in fixed if not key_of(word).lstrip("+~").startswith(("search", "validation.share"))
    ]
    words = [*_config_dirs(config), *kept, f"validation.share={config.validation.share}", *choice]
    command = shlex.join(["dgmrf", "train", *words])
    results = {
        "best_params": dict(word.split("=", 1) for word in choice),
        "best_value": figure,
        "best_run": str(best_folder),
        "best_command": command,
    }
    OmegaConf.save(OmegaConf.create(results), folder / RESULTS_FILE)
    print(f"The best of {len(runs)} trials has {metric} {figure:.4g}, and is in {best_folder}. To repeat it:")
    print(f"  {command}")
    if (best_folder / IN_A_RUN).is_file():
        shutil.copy(best_folder / IN_A_RUN, folder)
        print(f"To use its model, add --model {shlex.quote(str(folder))} to `dgmrf fill` or `dgmrf grid`.")


def _config_dirs(config: DictConfig) -> list[str]:
    sources = config.hydra.runtime.config_sources
    return [f"--config-dir={source.path}" for source in sources if source.provider == "command-line"]
