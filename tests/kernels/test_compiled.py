from dgmrf.kernels.compiled import compiled


def test_a_kernel_runs_where_numba_has_no_place_for_its_cache():
    assert compiled(eval("lambda x: x + 1"))(1) == 2  # with no source file, there is no such place
