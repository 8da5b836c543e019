"""Working files give back just what they were given, or nothing."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays

from dcf.store.scratch import load_sums, pack, save_sums, unpack

pytestmark = pytest.mark.quick

TYPES = arrays.scalar_dtypes() | arrays.unicode_string_dtypes(endianness="=")
SHAPES = arrays.array_shapes(min_dims=0, min_side=0, max_side=3)
ARRAYS = arrays.arrays(TYPES, SHAPES)
VIEWS = ARRAYS.map(np.transpose) | arrays.arrays(float, 6).map(lambda array: array[::-2])
KEYS = st.sampled_from([0, "0", 1, "1", -1]) | st.text(max_size=3)
NESTED = st.recursive(
    ARRAYS | VIEWS | st.floats() | st.integers(-9, 9) | st.booleans(),
    lambda inner: st.dictionaries(KEYS, inner, max_size=3),
    max_leaves=6,
)
SUMS = {"counts": np.arange(5), 3: {"mean": 0.5, "none": {}}}


def packed(sums):
    return b"".join(pack(sums))


def spelled_out(value):
    """With the keys' order and types, and NaN equal to itself."""
    if isinstance(value, dict):
        return [(key, spelled_out(inner)) for key, inner in value.items()]
    array = np.asarray(value)
    return array.dtype, array.shape, array.tobytes()


@given(st.dictionaries(KEYS, NESTED, max_size=3))
def test_sums_come_back_as_they_were(sums):
    assert spelled_out(unpack(packed(sums))) == spelled_out(sums)


def test_loaded_arrays_serve_as_computed_ones_do(tmp_path):
    save_sums({"odd": np.ones(3, np.int8), "after": np.ones(3)}, url := str(tmp_path / "a"))
    flags = load_sums(url)["after"].flags
    assert flags.writeable and flags.aligned and flags.c_contiguous


def test_any_flipped_bit_is_noticed():
    content = packed(SUMS)
    for position in range(len(content)):
        for bit in range(8):
            damaged = bytearray(content)
            damaged[position] ^= 1 << bit
            assert unpack(bytes(damaged)) is None


def test_any_other_length_is_noticed():
    content = packed(SUMS)
    assert all(unpack(content[:length]) is None for length in range(len(content)))
    assert unpack(content + bytes(4)) is None and unpack(2 * content) is None


def test_a_missing_file_and_an_earlier_releases_are_absent(tmp_path):
    url = str(tmp_path / "kept.npz")
    assert load_sums(url) is None
    np.savez(url, counts=np.arange(5))
    assert load_sums(url) is None


def test_objects_are_refused_and_not_pickled():
    with pytest.raises(TypeError, match="object"):
        pack({"labels": np.array(["a", None])})
