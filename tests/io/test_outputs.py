import pytest

from dgmrf import DgmrfError, InputError
from dgmrf.io.outputs import Outputs, check_outputs


def test_a_failure_leaves_the_old_files_and_nothing_else(tmp_path):
    (tmp_path / "a").write_text("old")
    with pytest.raises(DgmrfError, match="No space left"), Outputs() as outputs:
        with outputs.staged(tmp_path / "a") as path:
            path.write_text("new")
        with outputs.staged(tmp_path / "b"):
            raise OSError(28, "No space left on device")
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [("a", "old")]


def test_replacing_takes_old_sidecars_and_folders_away(tmp_path):
    (tmp_path / "a.tif.ovr").touch()
    (tmp_path / "b.zarr/old").mkdir(parents=True)
    with Outputs() as outputs:
        with outputs.staged(tmp_path / "a.tif") as path:
            path.touch()
        with outputs.staged(tmp_path / "b.zarr") as path:
            path.mkdir()
    assert sorted(path.name for path in tmp_path.rglob("*")) == ["a.tif", "b.zarr"]


@pytest.mark.parametrize("name", ["in.tif", "link.tif", "hard.tif", "in.zarr/inner.nc", "in.zarr/../in.tif"])
def test_no_way_leads_to_writing_an_input(tmp_path, name):
    (tmp_path / "in.tif").touch()
    (tmp_path / "in.zarr").mkdir()
    (tmp_path / "link.tif").symlink_to(tmp_path / "in.tif")
    (tmp_path / "hard.tif").hardlink_to(tmp_path / "in.tif")
    with pytest.raises(InputError, match="would change an input"):
        check_outputs([tmp_path / name], [tmp_path / "in.tif", tmp_path / "in.zarr"], overwrite=True)
