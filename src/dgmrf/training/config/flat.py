"""A config as plain values."""

from typing import Any

from omegaconf import DictConfig, OmegaConf

# Whatever OmegaConf gives for a node: a number, text, a flag, None, or a list or dict of those.
ConfigValue = Any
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
