import gc
import mmap

import jax.numpy as jnp
import numpy as np
import pytest

from jaxsz.kernels.huge_pages import in_huge_pages


@pytest.mark.skipif(not hasattr(mmap, "MADV_HUGEPAGE"), reason="needs Linux")
def test_large_arrays_move_side_by_side_and_keep_their_values():
    rng = np.random.default_rng(0)
    values = [
        rng.standard_normal(shape, np.float32) for shape in [(601, 999), (3,), *[(9999,)] * 2]
    ]
    values[3] = values[3].astype(jnp.bfloat16)
    arrays = [jnp.asarray(each) for each in values]
    first, small, kept, last = moved = in_huge_pages(arrays, but=[arrays[2]])
    assert small is arrays[1] and kept is arrays[2]
    assert first.unsafe_buffer_pointer() % 2**21 == 0
    assert 0 <= last.unsafe_buffer_pointer() - first.unsafe_buffer_pointer() - first.nbytes < 64
    del arrays
    gc.collect()
    for found, expected in zip(moved, values, strict=True):
        np.testing.assert_array_equal(found, expected, strict=True)
