import json
import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numba

from dgmrf.kernels.compiled import kernel, on_first_compile


def uncached(decorator):
    """With no source file, numba has no place for a function's cache, so it always compiles."""
    return decorator(eval("lambda x: x + 1"))


def test_a_kernel_runs_where_numba_has_no_place_for_its_cache():
    assert uncached(kernel)(1) == 2


def test_the_callback_comes_once_and_before_the_compiling_from_whichever_thread():
    first, second = uncached(kernel), uncached(kernel)
    compiled_so_far = []

    def note_what_is_compiled():
        compiled_so_far.append(first.signatures + second.signatures)

    with on_first_compile(note_what_is_compiled), ThreadPoolExecutor(2) as pool:
        assert list(pool.map(lambda function: function(1), [first, second])) == [2, 2]
    assert compiled_so_far == [[]]


def test_the_callback_is_not_for_other_code_or_ready_kernels_or_after_the_block():
    ready = uncached(kernel)
    ready(1)
    calls = []
    with on_first_compile(lambda: calls.append("compiling")):
        ready(2)
        uncached(numba.njit)(1)
    uncached(kernel)(1)
    assert calls == []


RUN_OF_A_PROCESS = """
import json, sys
import numpy as np
from dgmrf.kernels.compiled import kernel, on_first_compile
from dgmrf.kernels.vectors import subtract_scaled

@kernel
def clear(values):
    for index in range(len(values)):
        values[index] = 0

calls = []
with on_first_compile(lambda: calls.append("compiling")):
    values = np.ones(2, sys.argv[1])
    clear(values)
    subtract_scaled(values, 2.0, np.ones_like(values))
imported = "numba.np.linalg" in sys.modules
print(json.dumps({"values": values.tolist(), "calls": len(calls), "compiler imported": imported}))
"""


def test_a_later_process_loads_kernels_without_the_compiler_and_can_still_compile(tmp_path):
    script = tmp_path / "run.py"
    script.write_text(RUN_OF_A_PROCESS)
    environment = {**os.environ, "NUMBA_CACHE_DIR": str(tmp_path / "cache")}

    def run(dtype):
        return json.loads(subprocess.check_output([sys.executable, script, dtype], env=environment))

    assert run("f4") == {"values": [-2, -2], "calls": 1, "compiler imported": True}
    assert run("f4") == {"values": [-2, -2], "calls": 0, "compiler imported": False}
    assert run("f8") == {"values": [-2, -2], "calls": 1, "compiler imported": True}
