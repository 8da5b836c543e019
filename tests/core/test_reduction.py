import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from dcf.core.reduction import STACKED, add

pytestmark = pytest.mark.quick


@given(st.lists(st.lists(st.integers(-9, 9), min_size=1), min_size=2, max_size=6), st.data())
def test_sums_add_and_stack_the_same_however_the_blocks_are_batched(rows, data):
    arrays = [np.array(row) for row in rows]
    blocks = [
        {"arms": {0: {"total": x.sum(keepdims=True), STACKED: {"x": x}}}, STACKED: -x}
        for x in arrays
    ]
    cut = data.draw(st.integers(1, len(rows) - 1))
    everything = [value for row in rows for value in row]
    for found in (add(blocks), add([add(blocks[:cut]), add(blocks[cut:])])):
        assert found["arms"][0]["total"].tolist() == [sum(everything)]
        assert found["arms"][0][STACKED]["x"].tolist() == everything
        assert (-found[STACKED]).tolist() == everything
    assert blocks[0]["arms"][0]["total"] == sum(rows[0])  # No block was written to.
