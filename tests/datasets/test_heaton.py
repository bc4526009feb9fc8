import functools
import http.server
import threading

import numpy as np
import pandas as pd
import pooch
import pytest
import rdata

from dgmrf.datasets import heaton
from dgmrf.datasets.heaton import data_folder
from dgmrf.errors import InputError

FILE = heaton.FILES["satellite"]


@pytest.fixture
def served(tmp_path, monkeypatch):
    """A folder with a 2×3 stand-in for the satellite file, served on loopback, and an empty cache."""
    folder = tmp_path / "served" / "heaton"
    folder.mkdir(parents=True)
    table = pd.DataFrame({"MaskTemp": [1, np.nan, 3, 4, 5, np.nan], "TrueTemp": [1, 2, 3, 4, 5, np.nan]})
    rdata.write_rda(folder / FILE, {"all.sat.temps": table})
    handler = functools.partial(http.server.SimpleHTTPRequestHandler, directory=folder)
    with http.server.HTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        monkeypatch.setattr(heaton, "BASE_URL", f"http://127.0.0.1:{server.server_port}/")
        monkeypatch.setattr(heaton, "SHAPE", (2, 3))
        monkeypatch.setitem(heaton.SHA256, "satellite", pooch.file_hash(folder / FILE))
        monkeypatch.setattr(pooch, "os_cache", lambda name: tmp_path / "cache")
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        monkeypatch.delenv("DGMRF_DATA", raising=False)
        yield folder
        server.shutdown()


def test_a_download_is_read_row_by_row_and_cached(served):
    observed, truth = heaton.load_heaton("satellite")
    np.testing.assert_array_equal(observed, [[1, np.nan, 3], [4, 5, np.nan]])
    np.testing.assert_array_equal(truth, [[1, 2, 3], [4, 5, np.nan]])
    (served / FILE).unlink()
    np.testing.assert_array_equal(heaton.load_heaton("satellite").truth, truth)


def test_a_local_copy_is_tried_first(served, tmp_path, monkeypatch):
    monkeypatch.setenv("DGMRF_DATA", str(served.parent))
    assert heaton.heaton("satellite").hidden.sum() == 1
    assert not (tmp_path / "cache").exists()


def test_without_the_file_the_error_says_where_to_put_it(served):
    (served / FILE).unlink()
    with pytest.raises(InputError, match=f"FOLDER/heaton/{FILE}, and set DGMRF_DATA"):
        heaton.load_heaton("satellite")


def test_a_changed_file_is_refused(served, monkeypatch):
    (served / FILE).write_bytes(b"something else")
    with pytest.raises(InputError, match="checksum"):
        heaton.load_heaton("satellite")
    monkeypatch.setenv("DGMRF_DATA", str(served.parent))
    with pytest.raises(InputError, match="not the competition's file"):
        heaton.load_heaton("satellite")


@pytest.mark.parametrize(("name", "scored"), [("satellite", 42_740), ("simulated", 44_431)])
def test_the_real_files_have_the_competitions_split(name, scored):
    folder = data_folder()
    if folder is None or not (folder / "heaton" / heaton.FILES[name]).is_file():
        pytest.skip("DGMRF_DATA does not hold the Heaton files")
    dataset = heaton.heaton(name)
    assert dataset.observed.shape == (1, 300, 500)
    assert (np.isfinite(dataset.observed).sum(), dataset.hidden.sum()) == (105_569, scored)
