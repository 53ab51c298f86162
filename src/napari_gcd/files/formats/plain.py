"""Files with no metadata to speak of: PNG, JPEG and BMP, and NumPy's .npy."""

from pathlib import Path

import numpy as np
from PIL import Image

from napari_gcd.files.image_file import (
    ORIENTATION_TAG,
    ImageFile,
    default_axes,
    direction_from_orientation,
)
from napari_gcd.files.stored import RawArray
from napari_gcd.model.axes import Axis
from napari_gcd.model.checks import import_optional


def read(path: Path, series: int | None) -> ImageFile:
    if path.suffix.lower() == ".npy":
        mapped = np.load(path, mmap_mode="r")
        raw = RawArray(
            path, mapped.offset, mapped.shape, mapped.dtype, fortran=np.isfortran(mapped)
        )
        return ImageFile(raw, default_axes(raw.ndim))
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
            is_16_bit_colour = (
                opened.format == "PNG" and file.read(25)[24] == 16 and len(image.getbands()) > 1
            )
        # Pillow would drop the low byte of 16-bit colour.
        data = (
            import_optional("imagecodecs", "codecs").png_decode(path.read_bytes())
            if is_16_bit_colour
            else np.asarray(image)
        )
        orientation = int(opened.getexif().get(ORIENTATION_TAG, 1))
        axes, alpha = tuple(map(Axis, "YXS"[: data.ndim])), image.mode.endswith("A")
        return ImageFile(
            data, axes, direction_from_orientation(orientation), alpha, {"tiff": orientation}
        )


def is_lookup_table(palette: np.ndarray) -> bool:
    """Say whether a palette changes so smoothly that its indices are intensities.

    `palette` has a row of red, green and blue for each index, with values from 0 to 255.
    """
    used = palette[: len(np.trim_zeros(palette.sum(axis=1), "b"))].astype(float)
    variation = np.abs(np.diff(used, axis=0)).sum()
    return len(used) > 15 and bool(variation <= 4 * np.ptp(used, axis=0).sum())
