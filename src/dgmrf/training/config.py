"""Checking a composed config, so that a mistake fails before any training."""

import inspect
import math
import re
from collections.abc import Callable, Collection
from difflib import get_close_matches
from typing import Any, NamedTuple

from hydra.utils import get_object
from omegaconf import DictConfig, OmegaConf

from dgmrf.core.geometry import ORIENTATIONS, SEQ_SIZES
from dgmrf.core.settings import EFFORTS, Effort
from dgmrf.errors import InputError
from dgmrf.methods.deep.parameters import SCALES, TRENDS, VARIANCES
from dgmrf.methods.stacked.members import RECIPES
from dgmrf.prior.layers.build import ACTIVATIONS, SQUEEZES
from dgmrf.training.fits.variational import STARTS
from dgmrf.uncertainty.likely_warps import TRANSFORMS


class Rule(NamedTuple):
    holds: Callable[[Any], bool]
    wanted: str


def one_of(choices: Collection[Any]) -> Rule:
    def holds(value: Any) -> bool:
        return any(type(value) is type(choice) and value == choice for choice in choices)

    return Rule(holds, "one of " + ", ".join(str(choice).lower() for choice in choices))


def whole(least: int) -> Rule:
    return Rule(lambda value: type(value) is int and value >= least, f"a whole number, {least} or more")


def optional(rule: Rule) -> Rule:
    return Rule(lambda value: value is None or rule.holds(value), f"{rule.wanted}, or null")


def list_of(rule: Rule) -> Rule:
    return Rule(
        lambda value: type(value) is list and all(map(rule.holds, value)), f"a list, each {rule.wanted}"
    )


FLAG = one_of((True, False))
TEXT = Rule(lambda value: type(value) is str, "text (quote it: key='\"2024\"')")
NUMBER = Rule(lambda value: type(value) in (int, float) and math.isfinite(value), "a number")
POSITIVE = Rule(lambda value: NUMBER.holds(value) and value > 0, "a number above 0")

RULES = {
    "seed": whole(0),
    "resume": optional(TEXT),
    "train": FLAG,
    "row": optional(TEXT),
    "data.edges": FLAG,
    "data.seed": whole(0),
    "data.rows": whole(1),
    "data.columns": whole(1),
    "data.path": TEXT,
    "data.var": optional(TEXT),
    "data.band": optional(whole(1)),
    "data.nodata": list_of(NUMBER),
    "data.covariates": list_of(TEXT),
    "data.domain": optional(TEXT),
    "data.pattern": one_of(range(8)),
    "gaps.shape": one_of(("own", "clouds", "sparse", "edge", "hole", "dates")),
    "gaps.share": Rule(lambda value: NUMBER.holds(value) and 0 < value < 1, "a number between 0 and 1"),
    "gaps.seed": whole(0),
    "gaps.place": one_of(range(4)),
    "model.filter.smoothing": NUMBER,
    "model.filter.kappa2": NUMBER,
    "model.filter.tau": POSITIVE,
    "model.depth": whole(1),
    "model.channels": one_of(SQUEEZES),
    "model.mixing": FLAG,
    "model.activation": one_of(ACTIVATIONS),
    "model.intrinsic": FLAG,
    "model.bias": FLAG,
    "model.orientations": optional(list_of(one_of(range(ORIENTATIONS)))),
    "model.sigma": POSITIVE,
    "model.learn_sigma": FLAG,
    "model.trend": one_of(TRENDS),
    "model.scale": one_of(SCALES),
    "model.frame": whole(0),
    "fit.steps": whole(0),
    "fit.iterations": whole(1),
    "fit.linear_steps": whole(0),
    "fit.q_samples": whole(1),
    "fit.learning_rate": POSITIVE,
    "fit.q_depth": whole(0),
    "fit.q_start": one_of(STARTS),
    "fit.q_sd": optional(POSITIVE),
    "fit.beta_sd": optional(POSITIVE),
    "fit.coordinates": optional(
        Rule(lambda value: list_of(NUMBER).holds(value) and len(value) == 4, "[top,bottom,left,right]")
    ),
    "fit.beta_shift": NUMBER,
    "fit.likelihood": one_of(("exact", "sampled")),
    "fit.keep": one_of(("best", "last")),
    "fit.effort": one_of(EFFORTS),
    "fit.transform": one_of(TRANSFORMS),
    "fit.method": optional(TEXT),
    "fit.samples": whole(0),
    "fit.pilot_size": optional(one_of(SEQ_SIZES)),
    "fit.members": optional(list_of(one_of(RECIPES))),
    "fit.hold_outs": optional(whole(0)),
    "fit.neighbours": optional(whole(0)),
    "fit.rounds": optional(whole(0)),
    "fit.stiffness": optional(POSITIVE),
    "fit.damping": optional(POSITIVE),
    "data.use_covariates": FLAG,
    "fit.rank": optional(whole(1)),
    **dict.fromkeys(("fit.local_scale", "fit.stacking", "fit.calibration"), FLAG),
    "fit.noise": optional(NUMBER),
    "fit.bounds": optional(list_of(Rule(lambda value: type(value) in (int, float), "a number or inf"))),
    "fit.smoothness": POSITIVE,
    "posterior.draws": whole(1),
    "posterior.variance": one_of(VARIANCES),
    "posterior.tolerance": POSITIVE,
    "posterior.max_iterations": whole(1),
    "callbacks.evaluate_every": whole(0),
    "callbacks.plot": FLAG,
    "logger.mode": one_of(("offline", "online", "disabled")),
    "logger.project": TEXT,
    "logger.group": optional(TEXT),
    "trainer.accelerator": one_of(("cpu", "gpu", "cuda", "auto")),
    "trainer.devices": Rule(
        lambda value: value == 1 or (type(value) is list and len(value) == 1), "1, or [N] for the Nth GPU"
    ),
}
# These groups name a `_target_`, whose signature says which keys they take.
TARGETS = ("data", "model.filter", "fit")


def flatten(config: DictConfig) -> dict[str, Any]:
    """The config as {dotted key: plain value}."""

    def walk(node: Any, prefix: str) -> dict[str, Any]:
        if not isinstance(node, dict):
            return {prefix[:-1]: node}
        return {key: value for name in node for key, value in walk(node[name], f"{prefix}{name}.").items()}

    return walk(OmegaConf.to_container(config, resolve=True), "")


def check_config(config: DictConfig) -> None:
    if config.get("rows"):
        raise InputError("This experiment is a table of several runs; add -m.")
    values = flatten(config)
    for key, value in values.items():
        group, _, name = key.rpartition(".")
        if value == "???":
            raise InputError(f"{key} has no default; add {key}=… to the command.")
        if key in RULES and not RULES[key].holds(value):
            raise InputError(f"{key}={value} cannot be used; it must be {RULES[key].wanted}.")
        if key == "model.filter":
            raise InputError(f"The filter is a config group; write model/filter={value}, with a slash.")
        if group in TARGETS:
            takes = inspect.signature(_target(values, group)).parameters
            known = name in ("_target_", *takes) or ("parts" in takes and name in Effort.__annotations__)
        else:
            known = key in RULES
        if not known:
            raise unknown_key(config, key)
    for key in RULES.keys() - values.keys():
        if key.rpartition(".")[0] not in (*TARGETS, "gaps"):
            raise InputError(f"{key} cannot be deleted; it must be {RULES[key].wanted}.")
    if not config.train and config.resume is None:
        raise InputError("train=false evaluates a checkpoint; add resume=RUN_FOLDER.")


def unknown_key(config: DictConfig, key: str) -> InputError:
    """An error that lists the keys beside the first part of `key` that does not exist, and makes a guess."""
    node, path = config, []
    for group in key.split(".")[:-1]:
        if not isinstance(node.get(group), DictConfig):
            break
        node = node[group]
        path.append(group)
    names = [".".join([*path, str(name)]) for name in node if name not in ("_target_", "hydra")]
    listing = ", ".join(name for name in names if name != key)
    message = f"There is no key {key}{f'; choose from {listing}' if listing else ''}."
    # The last parts alone are compared: the usual slip is a missing or a wrong group.
    endings = {_ending(name): name for name in [*reversed(RULES), "model/filter", "experiment", *names]}
    guesses = [endings[ending] for ending in get_close_matches(_ending(key), endings, 1, cutoff=0.7)]
    if guesses and guesses != [key]:
        message += f" Did you mean {guesses[0]}?"
    elif "_target_" in node:
        message += f" Other choices of {'/'.join(path)} have other keys."
    return InputError(message)


def _ending(key: str) -> str:
    return re.split(r"[./]", key)[-1]


def _target(values: dict[str, Any], group: str) -> Any:
    try:
        return get_object(values[f"{group}._target_"])
    except ImportError as error:
        raise InputError(f"{group}._target_ cannot be imported; is its module on PYTHONPATH?") from error
