"""Everything in public_surface.txt works in every later release. Add lines; never change or remove one."""

import inspect
import re
from pathlib import Path

import pandas as pd
import pytest
from hydra import compose, initialize_config_module
from omegaconf import OmegaConf

import dgmrf
import dgmrf.datasets
import dgmrf.io
import dgmrf.prior
import dgmrf.training
from dgmrf.cli import main
from dgmrf.pipeline.model import FORMAT_VERSION
from dgmrf.scores import score
from dgmrf.training.checkpoint import FORMAT

ROOT = Path(__file__).parents[1]
METHODS = {
    "dgmrf.FillResult": ["compute", "quantile", "exceedance", "total"],
    "dgmrf.GridResult": ["at", "quantile", "exceedance", "total"],
    "dgmrf.Model": ["save", "load"],
    "dgmrf.prior.Prior": ["sample", "log_density", "linear", "adjoint", "log_det"],
    "dgmrf.training.DgmrfModule": ["to_model"],
    "dgmrf.prior.Filter": ["taps", "log_det", "damp"],
}
ONLY_RETURNED = ("dgmrf.FillResult", "dgmrf.GridResult", "dgmrf.Model", "dgmrf.prior.Filter")


def call(name, thing):
    bare = [p.replace(annotation=p.empty) for p in inspect.signature(thing).parameters.values()]
    return f"{name}{inspect.Signature([p for p in bare if p.name != 'self'])}"


def python_names():
    modules = (dgmrf, dgmrf.datasets, dgmrf.io, dgmrf.prior, dgmrf.training)
    things = {
        f"{module.__name__}.{name}": getattr(module, name) for module in modules for name in module.__all__
    }
    things["dgmrf.scores.score"] = score
    for name, thing in things.items():
        is_error = isinstance(thing, type) and issubclass(thing, Exception)
        yield name if is_error or name in ONLY_RETURNED else call(name, thing)
        yield from (call(f"{name}.{method}", getattr(thing, method)) for method in METHODS.get(name, ()))
    result = dgmrf.fill([[1, 2, 4], [3, float("nan"), 5]], effort="fast")
    yield from (
        f"dgmrf.FillResult.{name}"
        for name in dir(result)
        if name[0] != "_" and not callable(getattr(result, name))
    )
    yield from (f"report {key}" for key in result.report)
    yield from (f"report slices.{key}" for key in result.report["slices"][0])


def flags(capsys):
    for command in ("fill", "grid", "validate", "demo", "gather"):
        with pytest.raises(SystemExit):
            main([command, "--help"])
        usage = capsys.readouterr().out.split("\n\n")[0]
        yield f"dgmrf {command}"
        yield from (f"dgmrf {command} {flag}" for flag in re.findall(r"--[\w-]+", usage))


def config_keys():
    files = (path.relative_to(ROOT / "conf") for path in (ROOT / "conf").glob("*/**/*.yaml"))
    with initialize_config_module("dgmrf.conf", version_base="1.3"):
        for choice in (f"{file.parent.as_posix()}={file.stem}" for file in files):
            yield f"dgmrf train {choice}"
            keys = pd.json_normalize(OmegaConf.to_container(compose("config", [choice]))).columns
            yield from (f"config {key}" for key in keys if not re.search(r"_$|^rows\.|^each_row", key))


@pytest.mark.filterwarnings("ignore::dgmrf.DgmrfWarning")
def test_the_surface_is_the_pinned_one(capsys):
    formats = [f"format model {n + 1}" for n in range(FORMAT_VERSION)]
    formats += [f"format checkpoint {n + 1}" for n in range(FORMAT)]
    surface = {*python_names(), *flags(capsys), *config_keys(), *formats}
    pinned = set((ROOT / "tests" / "public_surface.txt").read_text("utf-8").splitlines())
    assert surface <= pinned
    # A call may gain keywords at its end. Its longer line is then pinned too.
    widened = {
        line for line in pinned if line[-1] == ")" and any(s.startswith(f"{line[:-1]}, ") for s in surface)
    }
    assert pinned - widened <= surface


def test_every_flag_is_in_the_manual(capsys):
    manual = "".join(page.read_text("utf-8") for page in (ROOT / "docs").glob("*.md"))
    assert [line for line in flags(capsys) if line.split()[-1] not in manual] == []


def test_the_version_is_the_same_everywhere():
    assert f'\nversion = "{dgmrf.__version__}"\n' in (ROOT / "pyproject.toml").read_text("utf-8")
    assert f"\nversion: {dgmrf.__version__}\n" in (ROOT / "CITATION.cff").read_text("utf-8")
