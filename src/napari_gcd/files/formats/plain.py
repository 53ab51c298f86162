"""Files with no metadata to speak of: PNG, JPEG and BMP, and NumPy's .npy."""

from pathlib import Path

import numpy as np
from PIL import Image

from napari_gcd.files.image_file import ORIENTATION_TAG, ImageFile, turn_by_tag, unnamed
from napari_gcd.files.stored import Raw
from napari_gcd.model.axes import Axis
from napari_gcd.model.checks import optional


def read(path: Path, series: int | None) -> ImageFile:
    if path.suffix.lower() == ".npy":
        mapped = np.load(path, mmap_mode="r")
        raw = Raw(path, mapped.offset, mapped.shape, mapped.dtype, fortran=np.isfortran(mapped))
        return ImageFile(raw, unnamed(raw.ndim))
    with Image.open(path) as opened:
        image: Image.Image = opened
        if getattr(opened, "n_frames", 1) > 1 and opened.format == "PNG":
            raise ValueError("It is an animation. Save it as a TIFF stack.")
        if image.mode == "P":
            palette = np.reshape(image.getpalette() or (), (-1, 3))
            if "transparency" in image.info or not is_lookup_table(palette):
                image = image.convert("RGBA" if "transparency" in image.info else "RGB")
        elif image.mode in ("CMYK", "YCbCr"):
            image = image.convert("RGB")
        with path.open("rb") as file:
            deep = opened.format == "PNG" and file.read(25)[24] == 16 and len(image.getbands()) > 1
        # Pillow would drop the low byte of 16-bit colour.
        data = (
            optional("imagecodecs", "codecs").png_decode(path.read_bytes())
            if deep
            else np.asarray(image)
        )
        orientation = int(opened.getexif().get(ORIENTATION_TAG, 1))
        axes, alpha = tuple(map(Axis, "YXS"[: data.ndim])), image.mode.endswith("A")
        return ImageFile(data, axes, turn_by_tag(orientation), alpha, {"tiff": orientation})


def is_lookup_table(palette: np.ndarray) -> bool:
    """Whether colours from 0 to 255 change so smoothly that their indices are intensities."""
    used = palette[: len(np.trim_zeros(palette.sum(axis=1), "b"))].astype(float)
    path = np.abs(np.diff(used, axis=0)).sum()
    return len(used) > 15 and bool(path <= 4 * np.ptp(used, axis=0).sum())
