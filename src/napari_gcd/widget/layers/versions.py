"""Noticing that a layer has changed, so that a result can tell that it is out of date."""

import weakref
import zlib
from typing import Any

import numpy as np

from napari_gcd.widget.layers.source import finest_level

# A larger layer is subsampled for its checksum, to keep the window responsive.
_MAX_CHECKSUM_PIXELS = 2**22


class Versions:
    """A version number for each layer, which grows whenever the layer is seen to change.

    napari has no event for an undo, or for a change to a layer's array in place. It only redraws.
    So changes are found by comparing fingerprints.
    """

    def __init__(self) -> None:
        self._tracked: weakref.WeakKeyDictionary[Any, tuple[int, Any]] = weakref.WeakKeyDictionary()

    def version_of(self, layer: Any) -> int:
        """Return the version of `layer`, and track the layer from here on."""
        if layer not in self._tracked:
            self._tracked[layer] = 0, _fingerprint(layer)
        return self._tracked[layer][0]

    def detect_change(self, layer: Any, *, changed: bool = False) -> bool:
        """Say whether `layer` has changed, and if so increase its version.

        Pass `changed` if a change is already certain. A layer that is not tracked never counts as
        changed.
        """
        if layer not in self._tracked:
            return False
        (version, previous), fingerprint = self._tracked[layer], _fingerprint(layer)
        changed |= fingerprint != previous
        self._tracked[layer] = version + changed, fingerprint
        return changed


def checksum(layer: Any) -> int | None:
    """Return a checksum of the layer's pixels, or None if they are not in memory.

    A large layer is subsampled.
    """
    if not isinstance(data := finest_level(layer), np.ndarray):
        return None
    if data.size > _MAX_CHECKSUM_PIXELS:
        data = data.flat[:: 1 + 2 * (16 * data.size // _MAX_CHECKSUM_PIXELS)]
    return zlib.crc32(np.ascontiguousarray(data).reshape(-1).view(np.uint8).data)


def _fingerprint(layer: Any) -> Any:
    """Return a value that changes with the layer's pixels, undo history, scale or units."""
    history_lengths = [len(getattr(layer, name, ())) for name in ("_undo_history", "_redo_history")]
    return history_lengths, checksum(layer), tuple(layer.scale), layer.units
