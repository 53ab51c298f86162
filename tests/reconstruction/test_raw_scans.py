"""From a scanner's files to a volume, through the command and the widget."""

import h5py
import numpy as np
import pytest
import tifffile
from reference import rmsd
from scanning import even_angles, scan, subject

from napari_gcd import ConeBeam, FanBeam, ParallelBeam, cli, load_settings, reconstruct
from napari_gcd.files import formats, scans
from napari_gcd.reconstruction import counts, raw_scan, slabs
from napari_gcd.reconstruction.center import find_center
from napari_gcd.reconstruction.input_warnings import looks_like_counts
from napari_gcd.reconstruction.scan import Scan

ANGLES, COLUMNS, ROWS, CENTER = even_angles(60), 48, 3, 25.2
PHOTONS, GAIN, DARK = 20_000, 0.5, 100


def raw_frames(rows=ROWS):
    """Return the projections, flats and darks of a detector whose pixels differ in sensitivity."""
    rng = np.random.default_rng(1)
    open_beam = PHOTONS * rng.uniform(0.8, 1.2, (rows, COLUMNS))
    frames = (
        scan(ANGLES, COLUMNS, rows, open_beam, center=CENTER),
        rng.poisson(open_beam, (9, *open_beam.shape)),
    )
    return [
        (DARK + GAIN * photons).astype("u2") for photons in (*frames, np.zeros((2, rows, COLUMNS)))
    ]


def write_data_exchange(folder, rows=ROWS):
    with h5py.File(folder / "scan.h5", "w") as file:
        for name, frames in zip(("data", "data_white", "data_dark"), raw_frames(rows), strict=True):
            file[f"exchange/{name}"] = frames
        file["exchange/theta"] = np.degrees(ANGLES)
    return [folder / "scan.h5"]


def write_nexus(folder):
    """Write a NeXus scan whose frames are in a linked file, with flats and invalid frames among the
    projections. Return the command's arguments for that scan."""
    frames, flats, darks = raw_frames()
    segments = darks, frames[:30], flats, 0 * darks, frames[30:]
    keys = np.repeat([2, 0, 1, 3, 0], [len(segment) for segment in segments])
    angles = np.zeros(len(keys))
    angles[keys == 0] = ANGLES
    with h5py.File(folder / "frames.h5", "w") as file:
        file["data"] = np.concatenate(segments)
    with h5py.File(folder / "scan.nxs", "w") as file:
        detector = file.create_group("entry/tomo/instrument/detector")
        detector["data"], detector["image_key"] = h5py.ExternalLink("frames.h5", "data"), 1.0 * keys
        detector.create_dataset("x_pixel_size", data=2.5).attrs["units"] = "um"
        file.create_dataset("entry/tomo/sample/rotation_angle", data=angles).attrs["units"] = "rad"
    return [folder / "scan.nxs"]


def write_tiffs(folder):
    (folder / "views").mkdir()
    frames, flats, darks = raw_frames()
    for n, frame in enumerate(frames):
        tifffile.imwrite(folder / "views" / f"p{n}.tif", frame)
    tifffile.imwrite(folder / "flats.tif", flats, photometric="minisblack")
    tifffile.imwrite(folder / "dark.tif", darks[0])
    np.savetxt(folder / "angles.txt", np.degrees(ANGLES))
    names = {"--angles": "angles.txt", "--flats": "flats.tif", "--darks": "dark.tif"}
    return [folder / "views", *(f"{flag}={folder / name}" for flag, name in names.items())]


def assert_is_the_subject(volume):
    """Assert that `volume` is about as accurate as one from ideal line integrals and the true
    axis."""
    ideal = scan(ANGLES, COLUMNS, ROWS, PHOTONS, center=CENTER)
    best = reconstruct(-np.log(ideal / PHOTONS), ParallelBeam(ANGLES, CENTER), weights=ideal)
    x = subject(ROWS, COLUMNS)
    assert rmsd(volume, x) < min(1.1 * rmsd(best, x), 0.03 * x.max())


def command(*arguments):
    return cli.main(["reconstruct", *map(str, arguments)])


@pytest.mark.parametrize("write_scan", [write_data_exchange, write_nexus, write_tiffs])
def test_a_raw_scan_becomes_its_subject(write_scan, tmp_path):
    out = tmp_path / "v.ome.zarr"
    assert command(*write_scan(tmp_path), "-o", out) == 0
    image_file = formats.read(out)
    assert_is_the_subject(image_file.data[:])
    assert (image_file.axis("X").step or 1) == (2.5 if write_scan is write_nexus else 1)
    recorded = image_file.provenance["reconstruction"]
    assert recorded["ParallelBeam"]["center"] == pytest.approx(CENTER, abs=0.2)
    with pytest.raises(ValueError, match="reconstruction"):
        load_settings(out)


def test_outputs_are_safe_and_faults_are_named(tmp_path, capsys):
    (source,), out = write_nexus(tmp_path), tmp_path / "v.tif"
    out.write_text("mine")
    views = write_tiffs(tmp_path)[0]
    for arguments, code, message in [
        ((source, "-o", out), 1, "--overwrite"),
        ((source, "-o", tmp_path / "frames.h5", "--overwrite"), 1, "an input is never changed"),
        ((source, "-o", tmp_path / "w.tif", "--memory", "100kB"), 1, ".ome.zarr"),
        ((source, "-o", tmp_path / "w.tif", "--source-distance", 9), 2, "--pixel-size"),
        ((source, "-o", tmp_path / "w.tif", "--angles", "0:90"), 1, "too little to find the axis"),
        ((views, "-o", tmp_path / "w.tif"), 1, "Pass --angles"),
        ((views, "-o", tmp_path / "x.tif", "--angles", "0:180", "--rows", "1:2"), 0, "no flats"),
    ]:
        assert command(*arguments) == code
        assert message in capsys.readouterr().err
    (tmp_path / "frames.h5").unlink()
    assert command(source, "-o", out, "--overwrite") == 1
    assert "frames.h5, which is missing" in capsys.readouterr().err
    assert out.read_text() == "mine" and not (tmp_path / "w.tif").exists()


def test_a_large_scan_runs_in_slabs_and_resumes(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(raw_scan, "_MAX_EAGER_RAYS", 0)
    arguments, solved, solve = (
        [*write_data_exchange(tmp_path, 48), "--beta", 2e4],
        [],
        slabs._solve_slab,
    )

    def counted(beam, shape, settings, tile, *rest):
        solved.append(tile.number)
        if len(solved) == 2:
            raise KeyboardInterrupt
        return solve(beam, shape, settings, tile, *rest)

    monkeypatch.setattr(slabs, "_solve_slab", counted)
    assert command(*arguments, "-o", out := tmp_path / "v.ome.zarr", "--memory", "19MB") == 130
    assert not out.exists()
    assert command(*arguments, "-o", out) == 0
    assert solved[:3] == [0, 1, 1] and "1 were done before" in capsys.readouterr().out
    assert command(*arguments, "-o", tmp_path / "whole.tif") == 0
    whole = formats.read(tmp_path / "whole.tif").data[:]
    assert np.abs(formats.read(out).data[:] - whole).max() < 0.01 * whole.max()


def test_a_subject_wider_than_the_detector_has_no_bright_rim(tmp_path):
    y = -np.log(scan(even_angles(90), 96, 1, PHOTONS)[:, 0, 20:-20] / PHOTONS).astype("f4")
    tifffile.imwrite(source := tmp_path / "sinogram.tif", y)
    assert command(source, "-o", tmp_path / "v.tif", "--angles", "0:180") == 0
    x, field_of_view = (
        subject(1, 96)[0, 20:-20, 20:-20],
        np.hypot(*np.mgrid[-27.5:28, -27.5:28]) < 27,
    )
    error = np.std((formats.read(tmp_path / "v.tif").data[:].squeeze() - x)[field_of_view])
    assert error < min(
        0.04 * x.max(),
        0.5 * np.std((reconstruct(y, ParallelBeam(even_angles(90))) - x)[field_of_view]),
    )


@pytest.mark.parametrize("rows", ["0:6", "2:3"])
def test_a_cone_gives_right_values_in_every_slice_of_a_tall_subject(rows, tmp_path):
    y = scan(even_angles(60, 2 * np.pi), 32, 6, distance=60, center_row=2.0).astype("f4")
    tifffile.imwrite(source := tmp_path / "cone.tif", y)
    lengths = "--source-distance", 30, "--detector-distance", 30, "--pixel-size", 1
    flags = "--angles", "-360:0", "--center-row", 2, "--rows", rows
    assert command(source, "-o", tmp_path / "v.mrc", *lengths, *flags) == 0
    volume = formats.read(tmp_path / "v.mrc").data[:].reshape(-1, 32, 32)
    np.testing.assert_allclose(volume[:, 21:25, 16:20].mean(axis=(1, 2)), 2 / 32, rtol=0.05)


def test_counts_are_told_from_line_integrals():
    y = scan(ANGLES, 32, 4)
    dead = np.rint(900 * np.exp(-y)) * (np.arange(32) > 0)
    padded = np.pad(y, ((0, 0), (0, 0), (4, 4)), constant_values=np.nan)
    assert all(map(looks_like_counts, (dead, np.exp(-0.03 * y), np.exp(-y)[..., 8:-8])))
    assert not any(map(looks_like_counts, (y, 1e4 * y, padded, y[..., 8:-8])))


def test_a_blank_flat_is_left_out(tmp_path):
    before = scans.read(*(path := write_data_exchange(tmp_path))).flat
    with h5py.File(*path, "r+") as file:
        file["exchange/data_white"][3] = 0
    np.testing.assert_allclose(scans.read(*path).flat, before, rtol=0.01)


def test_weights_are_inverse_variances_and_dead_rays_are_missing():
    frames, flats, darks = raw_frames(20)
    frames[4, 1, 7], flats[:, 2, 9] = 0, 0
    y, weights = counts.line_integrals(frames, flats.mean(0), darks.mean(0))
    dead = np.isnan(y)
    assert dead.sum() == 1 + len(y) and not weights[dead].any()
    errors = (y - scan(ANGLES, COLUMNS, 20, center=CENTER)) * np.sqrt(weights)
    assert np.nanstd(errors) == pytest.approx(1, abs=0.15)


@pytest.mark.parametrize(
    ("span", "distance", "photons"),
    [(np.pi, None, 1e4), (np.pi, None, 60), (6.3, None, 300), (2 * np.pi, 600, 300)],
)
def test_the_axis_is_found(span, distance, photons):
    angles = 5 + even_angles(180, span)
    y = -np.log(
        np.maximum(scan(angles, 200, 1, photons, center=108.3, distance=distance), 1) / photons
    )
    angles %= 2 * np.pi
    geometry = FanBeam(angles, distance, 0) if distance else ParallelBeam(angles)
    assert find_center(Scan.of(y, geometry, None)) == pytest.approx(108.3, abs=0.6)


def test_stripes_are_removed():
    y = -np.log(scan(even_angles(90), 128, 1, 1e4) / 1e4).astype("f4")
    striped = y + 0.2 * np.isin(np.arange(128), (40, 70)).astype("f4")
    assert np.abs((counts.remove_rings(striped) - y).mean(axis=0)[0, [40, 70]]).max() < 0.03


@pytest.mark.parametrize(
    "content",
    [
        b"0\n45.5\n90\n",
        b"\xef\xbb\xbftheta\r\n0\r\n45,5\r\n90\r\n",
        b"# deg\n0, 45.5, 90",
        "0 45.5 90".encode("utf-16"),
    ],
)
def test_angles_are_read_as_people_write_them(content, tmp_path):
    (path := tmp_path / "a.txt").write_bytes(content)
    np.testing.assert_allclose(np.degrees(scans.parse_angles(str(path), 3)), [0, 45.5, 90])
    np.testing.assert_allclose(np.degrees(scans.parse_angles("-60..60", 3)), [-60, 0, 60])


@pytest.fixture
def widget(viewer, qtbot):
    from napari_gcd.widget.reconstructor import Reconstructor

    qtbot.addWidget(reconstructor := Reconstructor(viewer))
    reconstructor.settle = lambda: qtbot.waitUntil(lambda: not reconstructor.busy, timeout=120_000)
    yield reconstructor
    reconstructor.close()


def test_the_widget_shows_the_backprojection_then_follows_its_sliders(widget, viewer, tmp_path):
    names, controls = [], widget.controls
    show = widget.result.show
    widget.result.show = lambda *arguments: (
        show(*arguments),
        names.append(widget.result.layer.name),
    )
    widget.open_scan(*write_data_exchange(tmp_path))
    widget.settle()
    source, x = viewer.layers["scan"], subject(ROWS, COLUMNS)
    assert (names[0], names[-1]) == ("scan backprojection", "scan reconstruction")
    assert_is_the_subject(widget.result.layer.data)
    assert widget.curves.traces[-1].points[-1].cost < widget.curves.traces[-1].points[0].cost

    for position in (10, 30, 20):
        controls.beta.slider.setValue(position)
        controls.center.slider.setValue(position // 10)
    assert not widget.buttons["export"].isEnabled()
    widget.settle()
    widget.buttons["export"].click()
    widget.save(tmp_path / "v.tif")
    widget.settle()
    recorded = viewer.layers["scan reconstructed"].metadata["napari-gcd"]["reconstruction"]
    assert recorded["options"]["beta"] == controls.beta.value
    options = recorded["options"] | {"weights": source.metadata["napari-gcd scan"]["weights"]}
    again = reconstruct(source.data, ParallelBeam(**recorded["ParallelBeam"]), **options)
    assert rmsd(formats.read(tmp_path / "v.tif").data[:], again) < 0.002 * x.max()

    controls.kind.value = FanBeam
    assert "three distances" in widget.status.message.text()
    assert widget.result.layer.name.endswith("(out of date)")
    viewer.layers.remove(source)
    assert not widget.buttons["run"].isEnabled()


def test_the_widget_previews_a_large_scan_and_runs_it_whole(widget, viewer, monkeypatch):
    monkeypatch.setattr("napari_gcd.widget.worker.reconstructing._MAX_WHOLE_VOXEL_VIEWS", 0)
    widget.controls.layer.value = viewer.add_image(scan(ANGLES, 32, 12, 1e4))
    widget.settle()
    assert widget.result.layer.data.shape == (8, 32, 32)
    assert "preview" in (message := widget.status.message.text()) and "no flats" in message
    widget.buttons["run"].click()
    widget.settle()
    assert rmsd(widget.result.layer.data, x := subject(12, 32)) < 0.03 * x.max()


def test_the_widget_takes_a_helix_and_keeps_its_preview_in_place(widget, viewer, monkeypatch):
    monkeypatch.setattr("napari_gcd.widget.worker.reconstructing._MAX_WHOLE_VOXEL_VIEWS", 0)
    controls, y = widget.controls, scan(even_angles(80, 4 * np.pi), 32, 8, distance=80, pitch=8)
    controls.angles.value, controls.lengths.value = "0:720", "40, 40, 1, 4"
    controls.kind.value = ConeBeam
    controls.layer.value = viewer.add_image(y)
    for count in (8, 16):
        widget.settle()
        layer, x = widget.result.layer, subject(24, 32)
        first = round(layer.translate[0] / layer.scale[0])
        assert rmsd(layer.data, x[first : first + count]) < 0.04 * x.max()
        widget.buttons["run"].click() if count == 8 else None
