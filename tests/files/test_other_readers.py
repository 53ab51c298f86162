"""Written files are read back by programs that share no code with the writers."""

from pathlib import Path

import numpy as np
import ome_types
import pytest
import SimpleITK
import zarr
from ome_zarr_models import v05

from napari_gcd import cli, reader
from napari_gcd.files import formats
from napari_gcd.files.image_file import CHANNEL_COLOURS, CHANNEL_NAMES, ImageFile
from napari_gcd.model.axes import Axis

Y = np.random.default_rng(0).normal(size=(2, 5, 12, 16)).astype(np.float32)
SPACE_AXES = tuple(map(Axis, "ZYX", (2.0, 0.5, 0.25), ["millimeter"] * 3, (7.0, 8.0, 9.0)))
TWO_CHANNEL_IMAGE = ImageFile(
    Y,
    (Axis("C"), *SPACE_AXES),
    metadata={CHANNEL_NAMES: ["a", "b"], CHANNEL_COLOURS: ["00FF00", "FF00FF"]},
)


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def run(line):
    """Run the denoise command with beta 0, so that the output is the input as it was read."""
    return cli.main(["denoise", "--beta", "0", "--delta", "4", *line.split()])


@pytest.mark.parametrize(("name", "per_mm"), [("a.nii.gz", 1), ("a.mrc", 1e7)])
def test_simpleitk_reads_a_volume(name, per_mm):
    formats.write(Path(name), ImageFile(Y[0], SPACE_AXES))
    image = SimpleITK.ReadImage(name)
    assert np.array_equal(SimpleITK.GetArrayFromImage(image), Y[0])
    assert np.divide(image.GetSpacing(), per_mm) == pytest.approx([0.25, 0.5, 2])
    assert np.abs(image.GetOrigin()) / per_mm == pytest.approx([9, 8, 7])


def test_ome_types_reads_the_whole_of_an_ome_tiff():
    formats.write(Path("a.ome.tif"), TWO_CHANNEL_IMAGE)
    pixels = ome_types.from_tiff("a.ome.tif", validate=False).images[0].pixels
    assert (pixels.size_c, pixels.size_z, pixels.physical_size_z) == (2, 5, 2)
    assert [channel.color.as_named() for channel in pixels.channels] == ["lime", "magenta"]
    assert [plane.position_z for plane in pixels.planes[:2]] == [7, 9]


def test_a_pyramid_meets_the_ome_zarr_specification():
    formats.write(Path("a.zarr"), TWO_CHANNEL_IMAGE.replace(native={"levels": 2}))
    ome = v05.Image.from_zarr(zarr.open_group("a.zarr", mode="r")).ome_attributes
    steps = [level.coordinateTransformations[0].scale for level in ome.multiscales[0].datasets]
    assert np.array_equal(steps, [[1, 2, 0.5, 0.25], [1, 2, 1, 0.5]])


@pytest.fixture
def plate():
    """Write the plate p.zarr, with wells of one field and of two, and return its images by path."""
    wells = [{"path": f"A/{n + 1}", "rowIndex": 0, "columnIndex": n} for n in range(2)]
    layout = {"rows": [{"name": "A"}], "columns": [{"name": "1"}, {"name": "2"}], "wells": wells}
    root = zarr.create_group("p.zarr", attributes={"ome": {"version": "0.5", "plate": layout}})
    for well, fields in ("A/1", "0"), ("A/2", "01"):
        ome = {"version": "0.5", "well": {"images": [{"path": field} for field in fields]}}
        root.create_group(well, attributes={"ome": ome})
    images = dict(zip(["A/1/0", "A/2/0", "A/2/1"], Y[0], strict=False))
    for name, data in images.items():
        formats.write(Path("p.zarr", name), ImageFile(data, SPACE_AXES[1:]))
    return images


@pytest.mark.parametrize(
    ("output_argument", "output"), [("q.zarr", "q.zarr"), ("out", "out/p.ome.zarr")]
)
def test_a_plate_gives_a_plate(plate, output_argument, output, capsys):
    assert run(f"p.zarr -o {output_argument}") == 0
    root = zarr.open_group(output, mode="r")
    assert v05.HCS.from_zarr(root).n_wells == 2
    for name, data in plate.items():
        assert np.array_equal(root[f"{name}/0"][:], data)
    assert run(f"p.zarr -o {output_argument}") == 0
    assert "Done: 0. Skipped: 3." in capsys.readouterr().out


def test_a_plate_with_a_failed_image_is_no_plate_until_that_is_done(plate):
    Path("p.zarr/A/2/1/0").rename("aside")
    assert run("p.zarr -o q.zarr") == 1
    assert "ome" not in zarr.open_group("q.zarr").attrs
    Path("aside").rename("p.zarr/A/2/1/0")
    assert run("p.zarr -o q.zarr") == 0
    assert np.array_equal(formats.read(Path("q.zarr"), 2).data[:], plate["A/2/1"])


def test_a_plate_is_never_written_over_itself_or_into_another_group(plate):
    zarr.create_group("mine.zarr")["A"] = Y
    before = sorted(Path().rglob("*"))
    assert run("p.zarr -o p.zarr --overwrite") == run("p.zarr -o mine.zarr --overwrite") == 1
    assert sorted(Path().rglob("*")) == before


def test_a_plate_is_viewed_and_written_as_tiffs_image_by_image(plate):
    assert np.array_equal([layer[0] for layer in reader.read_layers("p.zarr")], [*plate.values()])
    assert run("p.zarr -o out --format tiff") == 0
    assert np.array_equal(formats.read(Path("out/p_A_2_1.ome.tif")).data[:], plate["A/2/1"])
