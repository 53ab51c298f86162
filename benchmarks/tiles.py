"""Measure the time, memory and accuracy of denoising a 4 GB volume in tiles, within 1 GB.

The command `napari-gcd denoise --memory 1GB` runs on a volume of 1000 x 1000 x 1000. Its time per
voxel is compared with that of `denoise` on the first 125 planes in memory. Its result is compared
with a converged solve, over the first 62 planes.

About 9 GB is written to a temporary folder, which TMPDIR can move.
"""

import tempfile
from pathlib import Path

import numpy as np
import zarr
from common import best_times, camera, parser, run_command, table

from napari_gcd import denoise, load_settings

SIDE, PLANES = 1000, 125

if __name__ == "__main__":
    device = parser(__doc__).parse_args().device
    with tempfile.TemporaryDirectory() as folder:
        source, output = Path(folder, "noisy.npy"), Path(folder, "clean.ome.zarr")
        clean, rng = camera((PLANES, SIDE, SIDE)), np.random.default_rng(0)
        volume = np.lib.format.open_memmap(source, "w+", np.float32, (SIDE,) * 3)
        for n, start in enumerate(range(0, SIDE, PLANES)):
            volume[start : start + PLANES] = clean[:: (-1) ** n] + 20 * rng.standard_normal(
                clean.shape, np.float32
            )
        volume.flush()
        subvolume = np.array(volume[:PLANES])
        denoise(subvolume[:40, :99, :99], device=device)  # compile before timing

        seconds, peak_bytes = run_command(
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
        (in_memory_seconds,) = best_times(lambda: denoise(subvolume, **options), repeats=1)
        # The subvolume's last planes lack the neighbours that they have in the whole volume.
        converged = denoise(subvolume, **options | {"tol": 5e-4})[: PLANES // 2]
        difference = np.abs(zarr.open_group(output)["0"][: PLANES // 2] - converged).max()
        tiled_ns = 1e9 * seconds / volume.size
        in_memory_ns = 1e9 * in_memory_seconds / subvolume.size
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
                f"{peak_bytes / 1e6:.0f} MB",
                f"{tiled_ns:.0f}",
                f"{in_memory_ns:.0f}",
                f"{tiled_ns / in_memory_ns:.2f}",
                f"{difference / 20:.3f}",
            )
        ],
    )
