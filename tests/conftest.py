import os
from pathlib import Path

# The suite runs one process a core, so each keeps to one thread; tests of threading ask for more.
os.environ.setdefault("OMP_NUM_THREADS", "1")
if os.environ.get("DGMRF_DATA"):  # many tests change folder
    os.environ["DGMRF_DATA"] = str(Path(os.environ["DGMRF_DATA"]).expanduser().resolve())

from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")
