"""Noticing that a layer has changed, so that a result can tell that it is out of date."""

import weakref
import zlib
from typing import Any

import numpy as np

from napari_gcd.widget.layers.source import finest

_CHECKED = 2**22  # pixels. Of a larger layer only so many are looked at, to keep the window quick


class Versions:
    """napari announces no undo, and no change made to a layer's array in place. It only redraws."""

    def __init__(self) -> None:
        self._known: weakref.WeakKeyDictionary[Any, tuple[int, Any]] = weakref.WeakKeyDictionary()

    def of(self, layer: Any) -> int:
        if layer not in self._known:
            self._known[layer] = 0, _stamp(layer)
        return self._known[layer][0]

    def look(self, layer: Any, *, changed: bool = False) -> bool:
        """Whether a layer whose version has been asked for has `changed`, or is found to have."""
        if layer not in self._known:
            return False
        (version, before), stamp = self._known[layer], _stamp(layer)
        changed |= stamp != before
        self._known[layer] = version + changed, stamp
        return changed


def checksum(layer: Any) -> int | None:
    """Of the pixels, or of a sample of them. None if they are not in memory."""
    if not isinstance(data := finest(layer), np.ndarray):
        return None
    if data.size > _CHECKED:
        data = data.flat[:: 1 + 2 * (16 * data.size // _CHECKED)]
    return zlib.crc32(np.ascontiguousarray(data).reshape(-1).view(np.uint8).data)


def _stamp(layer: Any) -> Any:
    strokes = [len(getattr(layer, name, ())) for name in ("_undo_history", "_redo_history")]
    return strokes, checksum(layer), tuple(layer.scale), layer.units
