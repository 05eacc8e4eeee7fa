import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from coreg_dask.geometry.window import Window

windows = st.builds(Window, st.integers(-50, 50), st.integers(-50, 50), st.integers(1, 60), st.integers(1, 60))


@given(windows, st.integers(1, 40), st.integers(1, 40))
def test_tiles_cover_each_pixel_once(window, height, width):
    covered = np.zeros(window.shape, int)
    for tile in window.tiles(height, width):
        covered[tile.slices_in(window)] += 1
    assert (covered == 1).all()


@given(windows, st.integers(1, 9))
def test_coarser_is_the_smallest_cover(window, factor):
    cover = window.coarser(factor).finer(factor)
    assert cover & window == window
    assert max(window.top - cover.top, window.left - cover.left) < factor
    assert max(cover.bottom - window.bottom, cover.right - window.right) < factor
