"""A 4 GB volume under a 1 GB budget, against `denoise` on a slab of it in memory.

It writes about 9 GB to a temporary folder, which TMPDIR can move.
"""

import tempfile
from pathlib import Path

import numpy as np
import zarr
from common import camera, command, parser, race, table

from napari_gcd import denoise, load_settings

SIDE, SLAB = 1000, 125

if __name__ == "__main__":
    device = parser(__doc__).parse_args().device
    with tempfile.TemporaryDirectory() as name:
        source, output = Path(name, "noisy.npy"), Path(name, "clean.ome.zarr")
        clean, rng = camera((SLAB, SIDE, SIDE)), np.random.default_rng(0)
        volume = np.lib.format.open_memmap(source, "w+", np.float32, (SIDE,) * 3)
        for n, at in enumerate(range(0, SIDE, SLAB)):
            volume[at : at + SLAB] = clean[:: (-1) ** n] + 20 * rng.standard_normal(
                clean.shape, np.float32
            )
        volume.flush()
        slab = np.array(volume[:SLAB])
        denoise(slab[:40, :99, :99], device=device)

        seconds, peak = command(
            "denoise",
            source,
            "-o",
            output,
            "--layout",
            "ZYX",
            "--memory",
            "1GB",
            "--device",
            device,
        )
        options = load_settings(output)
        (whole,) = race(lambda: denoise(slab, **options), repeats=1)
        # The slab's last planes lack the neighbours that they have in the volume.
        converged = denoise(slab, **options | {"tol": 5e-4})[: SLAB // 2]
        difference = np.abs(zarr.open_group(output)["0"][: SLAB // 2] - converged).max()
        blocked, direct = 1e9 * seconds / volume.size, 1e9 * whole / slab.size
    header = [
        "peak memory",
        "in blocks, ns/voxel",
        "in memory, ns/voxel",
        "ratio",
        "largest difference, in sigma",
    ]
    table(
        header,
        [
            (
                f"{peak / 1e6:.0f} MB",
                f"{blocked:.0f}",
                f"{direct:.0f}",
                f"{blocked / direct:.2f}",
                f"{difference / 20:.3f}",
            )
        ],
    )
