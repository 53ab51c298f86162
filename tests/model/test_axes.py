"""Telling space from time and channels."""

import pytest

from napari_gcd.model.axes import guess_axes


@pytest.mark.parametrize(
    ("shape", "names", "expected"),
    [
        ((40, 50), "??", ((0, 1), None)),
        ((9, 40, 50), "???", ((0, 1, 2), None)),
        ((3, 40, 50), "???", ((1, 2), 0)),
        ((3, 40, 50), "zyx", ((0, 1, 2), None)),
        ((9, 40, 50), "t??", ((1, 2), None)),
        ((45, 2, 40, 50), "????", ((0, 2, 3), 1)),
        ((9, 3, 2, 40, 50), "TZCYX", ((1, 3, 4), 2)),
        ((40, 50, 3), "??S", ((0, 1), 2)),
    ],
)
def test_guessing_axes(shape, names, expected):
    assert guess_axes(shape, names) == expected
