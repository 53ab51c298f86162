"""Helical scans with exact line integrals, reconstructed from Python and by the command."""

import dask.array as da
import numpy as np
import pytest
import tifffile
from reference import rmsd
from scanning import even_angles, scan, subject

from napari_gcd import ConeBeam, cli, project, reconstruct
from napari_gcd.files import formats
from napari_gcd.kernels import cpu
from napari_gcd.reconstruction.center import find_center
from napari_gcd.reconstruction.helix import unwrap_angles
from napari_gcd.reconstruction.scan import Scan

ANGLES, COLUMNS, CENTER, PHOTONS = even_angles(100, 5 * np.pi), 40, 20.3, 20_000
ONE_SWEEP = {"beta": 1, "max_iterations": 1, "tol": 0}


def noisy_scan(rows, pitch):
    counts = scan(ANGLES, COLUMNS, rows, PHOTONS, center=CENTER, distance=80, pitch=pitch)
    return -np.log(counts / PHOTONS).astype("f4"), counts.astype("f4")


def helix(pitch, angles=ANGLES, center=CENTER):
    """Return a helical geometry. `pitch` is in voxels, which are half a unit long."""
    return ConeBeam(angles, 40, 40, 1.0, center, pitch=pitch / 2)


@pytest.mark.parametrize(("rows", "pitch"), [(8, 8), (8, -11), (2, 2)])
def test_the_slices_between_the_ends_are_the_subject(rows, pitch):
    (y, weights), geometry = noisy_scan(rows, pitch), helix(pitch)
    volume = reconstruct(da.from_array(y, (30, 3, 40)), geometry, weights=weights)
    assert len(volume) == rows + round(abs(pitch) * 2.475)
    assert project(volume, geometry).shape == y.shape
    x, inner = subject(len(volume), COLUMNS), slice(1 + abs(pitch) // 2, -1 - abs(pitch) // 2)
    start = Scan.of(y, geometry, weights).loaded().initial_image(cpu)
    assert rmsd(start[inner], x[inner]) < 0.05 * x.max()
    assert rmsd(volume[inner], x[inner]) < 0.02 * x.max()
    assert find_center(Scan.of(y, helix(pitch, center=None), None)) == pytest.approx(
        CENTER, abs=0.1
    )


def test_the_command_writes_only_slices_that_are_right(tmp_path, capsys):
    tifffile.imwrite(source := tmp_path / "helix.tif", noisy_scan(8, -8)[0])
    np.savetxt(angles := tmp_path / "angles.txt", np.degrees(ANGLES) % 360)
    arguments = ["reconstruct", str(source), "--angles", str(angles), "--pixel-size", "1"]
    arguments += ["--source-distance", "40", "--detector-distance", "40", "-o"]
    assert cli.main([*arguments, str(tmp_path / "v.tif"), "--pitch", "-4"]) == 0
    assert not capsys.readouterr().err
    image_file = formats.read(tmp_path / "v.tif")
    volume, x = image_file.data[:], subject(20, COLUMNS)
    assert max(map(rmsd, volume, x)) < 0.025 * x.max() and volume.shape == x.shape
    assert image_file.provenance["reconstruction"]["ConeBeam"]["pitch"] == -4
    cli.main([*arguments, str(tmp_path / "w.tif"), "--pitch", "4", "--max-iterations", "1"])
    assert "other sign" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("geometry", "message"),
    [
        (helix(-8), "other sign"),
        (helix(20), "half a turn"),
        (helix(8, ANGLES % (2 * np.pi)), "unwrap"),
        (helix(0.1, np.degrees(ANGLES)), "degrees"),
        (helix(0.008), "under half a voxel"),
        (helix(0), "give its pitch"),
        (ConeBeam(ANGLES / 2.5, 40, 40, center_row=0.5), "first 3 slices"),
    ],
)
def test_a_helix_that_does_not_fit_is_warned_of(geometry, message):
    with pytest.warns(UserWarning, match=message):
        reconstruct(noisy_scan(8, 8)[0], geometry, **ONE_SWEEP)


def test_only_angles_that_start_again_are_unwrapped(rng):
    for angles in (ANGLES, -ANGLES):
        np.testing.assert_allclose(unwrap_angles(angles % (2 * np.pi)), angles, atol=1e-12)
    for angles in (
        np.delete(ANGLES, range(30, 55)),
        rng.permutation(ANGLES),
        rng.permutation(ANGLES[:40]),
    ):
        assert np.array_equal(unwrap_angles(angles), angles)


def test_the_axis_of_a_circle_that_is_scanned_three_times_is_found():
    y = scan(angles := even_angles(150, 6 * np.pi), COLUMNS, 2, center=CENTER, distance=80)
    assert find_center(Scan.of(y, helix(0, angles, None), None)) == pytest.approx(CENTER, abs=0.2)
