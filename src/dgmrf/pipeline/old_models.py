"""Saved models of formats 1 and 2, rewritten as format 3.

In those, each slice's entry mixes its parameters with its calibration, whose coefficients are a plain list,
and its keys tell which method it belongs to. A trained prior stands beside the entries, which are then its
bands. Format 1 only lacks some keys of format 2, whose defaults hold for it.

The names below describe files that exist, so they stay as they are whatever happens to the methods.
"""

from dgmrf.core.prediction import Json

_DEPTH_TERMS = ("constant", "past_the_rim", "deep_inside")
_STACKED_TERMS = (
    *_DEPTH_TERMS,
    *("one_sidedness", "local_roughness", "nearest_roughness", "relief", "steepness", "covariate_texture"),
)
_SERIES_TERMS = (
    *_DEPTH_TERMS,
    *("data_nearby", "share_of_help_missing", "help_missing"),
    *("roughness_of_place", "roughness_of_date", "local_roughness"),
)
_GRAPH_TERMS = ("constant", "log_degree")
_CALIBRATION_KEYS = ("expected_mae", "mae_per_sd", "tails", "checks")
# A slice with nothing to learn from was given this variogram, as a placeholder.
_PLACEHOLDER = {"sill": 0.1, "exponent": 1, "rounding": 0, "nugget": 0, "stretch": 1, "shear": 0}


def in_format_3(content: Json) -> Json:
    """Return the content of an older file as a newer one would hold it."""
    if content.get("deep"):
        slices = [_entry("deep", 0, {}, band["noise"]) for band in content["slices"]]
        return {"slices": slices, "parameters": [_trained_prior(content)], "warp": content.get("warp")}

    slices = []
    all_parameters = []
    for position, old_entry in enumerate(content["slices"]):
        parameters = dict(old_entry)
        calibration = {key: parameters.pop(key) for key in _CALIBRATION_KEYS if key in parameters}
        if "layers" in parameters:
            method = "graph"
            calibration["coefficients"] = _named(_GRAPH_TERMS, parameters.pop("widening", [0.0, 0.0]))
            parameters.pop("noise", None)
        elif "rounds" in parameters:
            method = "series"
            calibration["coefficients"] = _named(_SERIES_TERMS, parameters.pop("calibration"))
            parameters.pop("noise", None)
        elif parameters["variogram"] == _PLACEHOLDER:
            method = "constant"
            parameters = {"value": 0.0}
        else:
            method = "stacked"
            calibration["coefficients"] = _named(_STACKED_TERMS, parameters.pop("calibration"))
        slices.append(_entry(method, position, calibration, old_entry.get("noise", 0.0)))
        all_parameters.append(parameters)
    return {"slices": slices, "parameters": all_parameters, "warp": content.get("warp")}


def _entry(method: str, position: int, calibration: Json, noise: float) -> Json:
    return {"method": method, "parameters": position, "calibration": calibration, "noise": noise}


def _named(names: tuple[str, ...], coefficients: list[float]) -> dict[str, float]:
    return dict(zip(names, coefficients, strict=True))


def _trained_prior(content: Json) -> Json:
    prior = content["deep"]
    return {**prior, "channels": prior["bands"], "bands": content["slices"]}
