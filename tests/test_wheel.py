"""The wheel, unpacked outside the checkout. Its dependencies are those of the running environment."""

import os
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import numpy as np
import pytest

ROOT = Path(__file__).parents[1]
RUN = """
import sys, dgmrf, dgmrf.cli, dgmrf.conf
assert dgmrf.__file__.startswith(sys.argv[1]) and dgmrf.conf.__file__.startswith(sys.argv[1])
for command in sys.argv[2:]:
    assert dgmrf.cli.main(command.split()) == 0
    assert command.startswith("train") or "torch" not in sys.modules
"""


@pytest.mark.slow
def test_the_wheel_is_whole_and_runs(tmp_path):
    source, site = tmp_path / "source", tmp_path / "site"
    for folder in ("src", "conf"):
        shutil.copytree(
            ROOT / folder, source / folder, ignore=shutil.ignore_patterns("__pycache__", "*.egg-info")
        )
    wanted = {path.relative_to(source).as_posix() for path in source.rglob("*") if path.is_file()}
    for file in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / file, source)
    subprocess.run([sys.executable, "-m", "build", "--wheel", "--no-isolation", source], check=True)
    with zipfile.ZipFile(next(source.glob("dist/*.whl"))) as wheel:
        shipped = {name for name in wheel.namelist() if name.startswith("dgmrf/")}
        wheel.extractall(site)
    assert shipped == {
        name.removeprefix("src/") if name.startswith("src/") else f"dgmrf/{name}" for name in wanted
    }
    assert "dgmrf = dgmrf.__main__:run" in next(site.glob("*.dist-info/entry_points.txt")).read_text()

    np.save(tmp_path / "in.npy", np.where(np.eye(20), np.nan, np.random.default_rng(0).random((20, 20))))
    commands = [
        "demo",
        "fill in.npy out.npy",
        "train data=toy fit.steps=1 posterior.draws=2 hydra.run.dir=run",
    ]
    environment = {**os.environ, "PYTHONPATH": str(site)}
    subprocess.run([sys.executable, "-c", RUN, site, *commands], cwd=tmp_path, env=environment, check=True)
    assert np.isfinite(np.load(tmp_path / "out.npy")).all()
    assert (tmp_path / "outputs" / "demo.png").is_file()
    assert (tmp_path / "run" / "metrics.json").is_file()
