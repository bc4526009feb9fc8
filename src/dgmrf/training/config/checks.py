"""Check a composed config, so that a mistake fails before any training.

A key is known if a rule names it, if it is an argument of the `_target_` beside it, or if another key refers
to it. So whatever Hydra can build passes through.
"""

import inspect
import logging
import re
from collections.abc import Collection
from difflib import get_close_matches

from hydra.utils import get_object
from omegaconf import DictConfig, OmegaConf

from dgmrf.errors import InputError
from dgmrf.training.config.flat import ConfigValue, FlatConfig, as_dict, flatten
from dgmrf.training.config.rules import RULES, check_value

log = logging.getLogger(__name__)

# The keys of these groups differ from one choice to another, so none of them has to be there.
_GROUPS_THAT_VARY = (
    "data",
    "model.filter",
    "fit",
    "gaps",
    "faults",
    "logger",
    "trainer",
    "search",
    "scheduler",
)
_GROUPS = ("model/filter", "experiment", "optimizer", "scheduler")  # that may be absent from a config
_HYDRAS_KEYS = ("_target_", "_partial_", "_convert_", "_recursive_", "_args_")
_NO_DEFAULT = "???"  # OmegaConf's mark for a value that must be given
_LEAST_LIKENESS = 0.7  # from 0 to 1, of a mistyped key to the one that is suggested; set by judgement


def check_config(config: DictConfig) -> None:
    """Raise InputError for the first thing that is wrong with the config of one run."""
    if config.get("rows"):
        raise InputError("This experiment is a table of several runs; add -m.")
    values = flatten(as_dict(config))
    for key, value in values.items():
        _check_value(key, value)
    for key in _keys_that_nothing_reads(config):
        # A key outside our groups may be a note for the logs, unless it looks like a slip for one of ours.
        if _is_in_our_groups(key) or _likeliest_key(key, _our_groups()):
            raise unknown_key(config, key)
    for key, rule in RULES.items():
        if key not in values and key.rpartition(".")[0] not in _GROUPS_THAT_VARY:
            raise InputError(f"{key} cannot be deleted; it must be {rule.wanted}.")
    if not config.train and config.resume is None:
        raise InputError("train=false evaluates a checkpoint; add resume=RUN_FOLDER.")
    _check_monitors(config, values)


def warn_of_unread_keys(config: DictConfig, overrides: list[str]) -> None:
    """Name the keys that this run will take no notice of."""
    unread = _keys_that_nothing_reads(config)
    if unread:
        log.warning("Nothing reads %s, which will only be logged.", ", ".join(unread))
    for_gradients = [override for override in overrides if override.startswith(("model", "posterior"))]
    if for_gradients and "steps" not in config.fit:
        log.warning(
            "This fit has no use for %s, which are the gradient fits' keys.", ", ".join(for_gradients)
        )
    sets_iterations = any(override.startswith("fit.iterations=") for override in overrides)
    if sets_iterations and config.get("optimizer") and "max_iter" not in config.optimizer:
        log.warning("This optimiser has no use for fit.iterations, which is that of L-BFGS.")


def unknown_key(config: DictConfig, key: str) -> InputError:
    """Return an error that lists the keys of the deepest group of `key` that exists, and makes a guess."""
    group = config
    path = []
    *group_names, name = key.split(".")
    for group_name in group_names:
        if not isinstance(group.get(group_name), DictConfig):
            if group_name in _GROUPS:
                return InputError(
                    f"There is no key {key}, since no {group_name} is chosen; add {group_name}=NAME."
                )
            break
        group = group[group_name]
        path.append(group_name)
    siblings = [".".join([*path, str(each)]) for each in group if each not in (*_HYDRAS_KEYS, "hydra")]

    arguments = (
        _arguments_of(group["_target_"], key) if "_target_" in group and path[:1] != ["hydra"] else None
    )
    if arguments and name in arguments and name not in group:
        return InputError(f"The config does not set {key}; add it with a plus, as +{key}=….")
    listing = ", ".join(sibling for sibling in siblings if sibling != key)
    message = f"There is no key {key}; choose from {listing}." if listing else f"There is no key {key}."
    addable = [".".join([*path, argument]) for argument in arguments or () if argument not in group]
    guess = _likeliest_key(
        key, [*(f"+{each}" for each in addable), *(each for each in siblings if each != key)]
    )
    if guess not in (None, key):
        message += f" Did you mean {guess}?"
    elif "_target_" in group:
        message += f" Other choices of {'/'.join(path)} have other keys."
    return InputError(message)


def _check_value(key: str, value: ConfigValue) -> None:
    if value == _NO_DEFAULT:
        raise InputError(f"{key} has no default; add {key}=… to the command.")
    if key in RULES:
        check_value(key, value, shown_as=key)
    if key == "model.filter":
        raise InputError(f"The filter is a config group; write model/filter={value}, with a slash.")


def _check_monitors(config: DictConfig, values: FlatConfig) -> None:
    """Whatever stops a run or chooses among runs needs validation cells, and must not see the test cells."""
    monitors = {key: value for key, value in values.items() if key.endswith(".monitor") and value}
    if values.get("search.trials"):
        monitors["search.metric"] = config.search.metric
    if values.get("scheduler._target_", "").endswith("ReduceLROnPlateau"):
        monitors["The scheduler's monitor"] = "val/crps"
    for key, name in monitors.items():
        if name.startswith("test/") or name in ("mae", "rmse", "crps", "int", "cvg"):
            raise InputError(
                f"{key} is a test score, which must not steer a fit; use val/{name.split('/')[-1]}."
            )
        if name.startswith("val/") and not config.validation.share:
            raise InputError(f"{key} is {name}, which needs validation cells; add validation.share=0.1.")


def _keys_that_nothing_reads(config: DictConfig) -> list[str]:
    values = flatten(as_dict(config))
    references = re.findall(r"\$\{(?:oc\.select:)?([\w.]+)", OmegaConf.to_yaml(config))
    return [
        key
        for key in values
        if not _is_known(key, values) and not any(f"{key}.".startswith(f"{each}.") for each in references)
    ]


def _is_known(key: str, values: FlatConfig) -> bool:
    """The nearest `_target_` above a key decides, if there is one."""
    if values[key] is None and key.startswith("callbacks.") and key.count(".") == 1:
        return True  # a callback that has been switched off
    group, _, name = key.rpartition(".")
    while group and f"{group}._target_" not in values:
        group, _, name = group.rpartition(".")
    if not group:
        return key in RULES
    target_name = values[f"{group}._target_"]
    if (key in RULES or name == "_target_") and target_name.endswith(".WandbLogger"):
        return True  # without importing wandb, which takes a second
    arguments = _arguments_of(target_name, group)
    return arguments is None or name in (*arguments, *_HYDRAS_KEYS)


def _arguments_of(target_name: str, key: str) -> list[str] | None:
    """Return the names of the keys that a target takes, or None if it takes any."""
    try:
        target = get_object(target_name)
    except (ImportError, ValueError) as error:
        raise InputError(f"The _target_ of {key} cannot be imported; is its module on PYTHONPATH?") from error
    parameters = inspect.signature(target).parameters.values()
    names = [each.name for each in parameters if each.kind != each.VAR_KEYWORD]
    if target_name.endswith(".WandbLogger"):  # it hands its other arguments on
        return [*names, *(_arguments_of("wandb.init", key) or ())]
    is_an_objective = target_name.startswith("dgmrf.training.fits.") and "model" in names
    if is_an_objective:  # the module builds it
        return [*(name for name in names if name not in ("model", "seed")), "steps"]
    return None if len(names) < len(parameters) else names


def _our_groups() -> list[str]:
    return list(dict.fromkeys([*(key.partition(".")[0] for key in RULES), *_GROUPS, "module"]))


def _is_in_our_groups(key: str) -> bool:
    return key.partition(".")[0] in _our_groups()


def _likeliest_key(mistyped: str, siblings: Collection[str]) -> str | None:
    """Compare the last parts of keys alone, since the usual slip is a missing or a wrong group."""
    # Of several keys with one ending, the last wins: a sibling, or else the first of the rules.
    candidates = [*reversed(RULES), *_GROUPS, *siblings]
    by_ending = {_ending(key): key for key in candidates}
    matches = get_close_matches(_ending(mistyped), by_ending, n=1, cutoff=_LEAST_LIKENESS)
    return by_ending[matches[0]] if matches else None


def _ending(key: str) -> str:
    return re.split(r"[./]", key)[-1]
