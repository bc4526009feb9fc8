"""Check a composed config, so that a mistake fails before any training."""

import inspect
import re
from collections.abc import Collection
from difflib import get_close_matches

from hydra.utils import get_object
from omegaconf import DictConfig, OmegaConf

from dgmrf.errors import InputError
from dgmrf.training.rules import RULES, ConfigValue

# Each of these names a function or a class as its `_target_`, whose signature says which keys it takes.
_GROUPS_WITH_A_TARGET = ("data", "model.filter", "fit")
# The keys of these groups differ from one choice to another, so none of them has to be there.
_GROUPS_THAT_VARY = (*_GROUPS_WITH_A_TARGET, "gaps")
_NO_DEFAULT = "???"  # OmegaConf's mark for a value that must be given
_LEAST_LIKENESS = 0.7  # from 0 to 1, of a mistyped key to the one that is suggested; set by judgement

# A config as {dotted key: plain value}.
FlatConfig = dict[str, ConfigValue]


def as_dict(config: DictConfig) -> dict[str, ConfigValue]:
    """Return a config, or a group of one, as nested plain dicts with every ${…} filled in."""
    content: ConfigValue = OmegaConf.to_container(config, resolve=True)
    return content


def flatten(nested: dict[str, ConfigValue], prefix: str = "") -> FlatConfig:
    """Turn {"model": {"depth": 1}} into {"model.depth": 1}."""
    flat = {}
    for name, value in nested.items():
        if isinstance(value, dict):
            flat.update(flatten(value, f"{prefix}{name}."))
        else:
            flat[f"{prefix}{name}"] = value
    return flat


def check_config(config: DictConfig) -> None:
    """Raise InputError for the first thing that is wrong with the config of one run."""
    if config.get("rows"):
        raise InputError("This experiment is a table of several runs; add -m.")
    values = flatten(as_dict(config))
    for key, value in values.items():
        _check_value(key, value)
        if not _is_known(key, values):
            raise unknown_key(config, key)
    for key, rule in RULES.items():
        if key not in values and _group_of(key) not in _GROUPS_THAT_VARY:
            raise InputError(f"{key} cannot be deleted; it must be {rule.wanted}.")
    if not config.train and config.resume is None:
        raise InputError("train=false evaluates a checkpoint; add resume=RUN_FOLDER.")


def unknown_key(config: DictConfig, key: str) -> InputError:
    """Return an error that lists the keys of the deepest group of `key` that exists, and makes a guess."""
    group = config
    path = []
    for name in key.split(".")[:-1]:
        if not isinstance(group.get(name), DictConfig):
            break
        group = group[name]
        path.append(name)
    siblings = [".".join([*path, str(name)]) for name in group if name not in ("_target_", "hydra")]

    listing = ", ".join(sibling for sibling in siblings if sibling != key)
    message = f"There is no key {key}; choose from {listing}." if listing else f"There is no key {key}."
    guess = _likeliest_key(key, siblings)
    if guess not in (None, key):
        message += f" Did you mean {guess}?"
    elif "_target_" in group:
        message += f" Other choices of {'/'.join(path)} have other keys."
    return InputError(message)


def _check_value(key: str, value: ConfigValue) -> None:
    if value == _NO_DEFAULT:
        raise InputError(f"{key} has no default; add {key}=… to the command.")
    if key in RULES and not RULES[key].holds(value):
        raise InputError(f"{key}={value} cannot be used; it must be {RULES[key].wanted}.")
    if key == "model.filter":
        raise InputError(f"The filter is a config group; write model/filter={value}, with a slash.")


def _is_known(key: str, values: FlatConfig) -> bool:
    group, _, name = key.rpartition(".")
    if group not in _GROUPS_WITH_A_TARGET:
        return key in RULES
    try:
        target = get_object(values[f"{group}._target_"])
    except ImportError as error:
        raise InputError(f"{group}._target_ cannot be imported; is its module on PYTHONPATH?") from error
    return name == "_target_" or name in inspect.signature(target).parameters


def _likeliest_key(mistyped: str, siblings: Collection[str]) -> str | None:
    """Compare the last parts of keys alone, since the usual slip is a missing or a wrong group."""
    # Of several keys with one ending, the last wins: a sibling, or else the first of the rules.
    candidates = [*reversed(RULES), "model/filter", "experiment", *siblings]
    by_ending = {_ending(key): key for key in candidates}
    matches = get_close_matches(_ending(mistyped), by_ending, n=1, cutoff=_LEAST_LIKENESS)
    return by_ending[matches[0]] if matches else None


def _group_of(key: str) -> str:
    return key.rpartition(".")[0]


def _ending(key: str) -> str:
    return re.split(r"[./]", key)[-1]
