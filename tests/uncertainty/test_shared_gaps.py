import numpy as np

from dgmrf.uncertainty.shared_gaps import group_by_clouds


def test_slices_that_share_clouds_share_their_hidden_cells():
    first, second, clear = np.arange(100) < 30, np.arange(100) % 3 == 0, np.zeros(100, bool)
    lacking = np.array([first, first, second, second, clear, clear]).reshape(6, 10, 10)

    def leaders(times):
        groups = group_by_clouds(~lacking, lacking, times)
        return groups.leaders[groups.of_slices]

    assert leaders(None).tolist() == [0, 0, 2, 2, 4, 5]
    assert leaders(np.arange(6) // 2).tolist() == [0, 0, 2, 2, 4, 4]
    assert leaders(np.arange(6) % 2).tolist() == list(range(6))
