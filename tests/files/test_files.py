"""Files written by the field's own libraries go through the command, and are read back by them."""

import json

import mrcfile
import nibabel
import numpy as np
import pytest
import tifffile
import zarr
from PIL import Image
from reference import SIGMA, rmsd, scene

from napari_gcd import cli, denoise, load_settings, save_settings
from napari_gcd.files import formats
from napari_gcd.files.image_file import convert_dtype

FIXED_OPTIONS = {"beta": 1.0, "delta": 4.0}
SUFFIXES = [".ome.tif", ".ome.zarr", ".nii.gz", ".mrc"]


def run(source, output, *flags):
    arguments = ["denoise", source, "-o", output, "--beta", 1, "--delta", 4, *flags]
    return cli.main([str(argument) for argument in arguments])


def assert_is_denoised(result, y, **options):
    """Assert that `result` is close to what `denoise` makes of `y` with `options`."""
    assert result.shape == y.shape
    assert rmsd(result, denoise(y.astype(np.float32), **FIXED_OPTIONS | options)) < 0.02 * SIGMA


@pytest.mark.parametrize("written", [{"byteorder": ">"}, {"compression": "lzw"}])
def test_a_hyperstack_keeps_time_and_channels_apart(tmp_path, written):
    y = scene((2, 5, 3, 12, 13)).astype(np.uint16)
    metadata = {"axes": "TZCYX", "spacing": 0.5, "unit": "micron", "finterval": 7}
    tifffile.imwrite(
        tmp_path / "a.tif", y, imagej=True, resolution=(5, 5), metadata=metadata, **written
    )
    assert run(tmp_path / "a.tif", tmp_path / "b.ome.tif") == 0
    with tifffile.TiffFile(tmp_path / "b.ome.tif") as file:
        assert file.series[0].axes == "TZCYX"
        assert_is_denoised(file.asarray(), y, axes=(1, 3, 4), spacing=(0.5, 0.2, 0.2))
        pixels = tifffile.xml2dict(file.ome_metadata)["OME"]["Image"]["Pixels"]
    assert [
        pixels[key]
        for key in ("PhysicalSizeZ", "PhysicalSizeX", "PhysicalSizeXUnit", "TimeIncrement")
    ] == [0.5, 0.2, "µm", 7]


def test_what_is_ambiguous_names_the_flag(tmp_path, capsys):
    y, out = scene((6, 9, 10)).astype(np.float32), tmp_path / "out.tif"
    with tifffile.TiffWriter(tmp_path / "a.tif") as file:
        file.write(y[0, :5])
        file.write(y)
    for flags, needed_flag in (([], "--series"), (["--series", 1], "--layout")):
        assert run(tmp_path / "a.tif", out, *flags) == 1
        assert needed_flag in capsys.readouterr().err
    for flags, axes in ((["--layout", "tyx"], (1, 2)), (["--axes", 0, 1, 2], None)):
        assert run(tmp_path / "a.tif", out, "--series", 1, "--overwrite", *flags) == 0
        assert_is_denoised(tifffile.imread(out), y, axes=axes)


def test_a_lookup_table_is_dropped_and_indexed_colour_is_expanded(tmp_path, rng):
    y = scene((12, 13)).astype(np.uint8)
    ramp, jumble = np.outer([0, 257, 100], np.arange(256)), 257 * rng.integers(0, 256, (3, 256))
    for name, palette in (("ramp", ramp), ("jumble", jumble)):
        orientation_tag = [(274, "H", 1, 6, False)]
        tifffile.imwrite(
            tmp_path / f"{name}.tif", y, colormap=palette.astype("u2"), extratags=orientation_tag
        )
        assert run(tmp_path / f"{name}.tif", tmp_path / "out") == 0
    assert_is_denoised(tifffile.imread(tmp_path / "out/ramp.ome.tif"), y)
    with tifffile.TiffFile(tmp_path / "out/jumble.ome.tif") as file:
        assert_is_denoised(file.asarray(), (jumble.T // 257)[y], channel_axis=2)
        assert file.pages[0].tags["Orientation"].value == 6


def test_opacity_is_left_alone(tmp_path):
    y = scene((12, 13, 4)).astype(np.uint8)
    Image.fromarray(y).save(tmp_path / "a.png")
    assert run(tmp_path / "a.png", tmp_path / "b.tif") == 0
    result = tifffile.imread(tmp_path / "b.tif")
    assert np.array_equal(result[..., 3], y[..., 3])
    assert_is_denoised(result[..., :3], y[..., :3], channel_axis=2)


def write_oblique_nifti(path, y):
    """Write `y` as a rotated NIfTI with slope 0.5 and intercept -20, and return its affine."""
    affine = nibabel.affines.from_matvec(
        nibabel.eulerangles.euler2mat(0.3, 0.1) * [-1, 1, 2.5], [5, -6, 7]
    )
    image = nibabel.Nifti1Image(y, affine)
    image.header.set_xyzt_units("mm")
    image.header.set_slope_inter(0.5, -20)
    image.to_filename(path)
    return affine


@pytest.mark.parametrize("dtype", ["float32", "source"])
def test_nifti_slope_and_intercept(tmp_path, dtype):
    stored = (2 * scene((9, 10, 6, 2))).astype(np.int16)
    affine = write_oblique_nifti(tmp_path / "a.nii", stored)
    assert run(tmp_path / "a.nii", tmp_path / "b.nii.gz", "--dtype", dtype) == 0
    image = nibabel.load(tmp_path / "b.nii.gz")
    assert_is_denoised(image.get_fdata(), 0.5 * stored - 20, axes=(0, 1, 2), spacing=(1, 1, 2.5))
    assert image.get_data_dtype() == ("f4" if dtype == "float32" else "i2")
    assert np.allclose(image.affine, affine, atol=1e-6)


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_geometry_and_provenance_survive_every_format(tmp_path, suffix):
    y = scene((9, 10, 6)).astype(np.int16)
    affine, intermediate = write_oblique_nifti(tmp_path / "a.nii", y), tmp_path / f"b{suffix}"
    assert run(tmp_path / "a.nii", intermediate, "--bounds", -5, "none") == 0
    run_record = formats.read(intermediate).provenance["run"]
    assert (run_record["solver"], run_record["converged"], run_record["iterations"] > 0) == (
        "gcd",
        True,
        True,
    )
    assert run_record["software"].startswith("napari-gcd ")
    assert run(intermediate, tmp_path / "c.nii", "--beta", 0) == 0
    image = nibabel.load(tmp_path / "c.nii")
    scale = {"mm": 1, "micron": 1e-3}[image.header.get_xyzt_units()[0]]
    assert np.allclose(scale * image.affine[:3], affine[:3], atol=1e-5)
    assert (
        rmsd(image.get_fdata(), denoise(0.5 * y - 20, **load_settings(intermediate))) < 0.02 * SIGMA
    )
    assert suffix != ".mrc" or mrcfile.validate(intermediate)


def test_permuted_mrc_axes(tmp_path):
    y = scene((6, 9, 10)).astype(np.float32)
    with mrcfile.new(tmp_path / "a.map", y) as file:
        header = file.header
        header.mapc, header.mapr, header.maps, header.nxstart = 3, 1, 2, 4
        header.mx, header.my, header.mz, header.cella = 9, 6, 10, (9 * 1.0, 6 * 2.0, 10 * 3.0)
    assert (
        run(tmp_path / "a.map", tmp_path / "b.mrc")
        == run(tmp_path / "a.map", tmp_path / "b.zarr")
        == 0
    )
    with mrcfile.open(tmp_path / "b.mrc") as file:
        assert_is_denoised(file.data, y, spacing=(2, 1, 3))
        assert (file.header.mapc, file.header.nxstart, file.voxel_size.z) == (3, 4, 3)
    group = zarr.open_group(tmp_path / "b.zarr")
    assert_is_denoised(group["0"][:], y.transpose(2, 0, 1), spacing=(3, 2, 1))
    (scales,) = group.attrs["ome"]["multiscales"]
    assert scales["axes"][0] == {"name": "z", "type": "space", "unit": "angstrom"}
    scale, shift = scales["datasets"][0]["coordinateTransformations"]
    assert (scale["scale"], shift["translation"]) == ([3, 2, 1], [12, 0, 0])


@pytest.mark.parametrize("dtype", ["u1", "i1", ">u2", "i4", "i8", "u8"])
def test_whole_numbers_are_rounded_and_clipped(dtype):
    limits = np.iinfo(dtype)
    lo, rounded, hi, missing = convert_dtype(
        np.float32([-1e30, 2.6, 1e30, np.nan]), np.dtype(dtype)
    ).tolist()
    assert (lo, rounded, missing) == (limits.min, 3, 0)
    assert hi == pytest.approx(limits.max, rel=1e-15)


@pytest.mark.parametrize(
    "kind", ["imagej", "pages", "zlib", "ome", "nii", "nii.gz", "mrc", "png", "npy"]
)
def test_a_truncated_file_is_refused(tmp_path, kind, capsys):
    y = scene((8, 40, 40)).astype(np.uint16)
    tiffs = {
        "imagej": {"imagej": True},
        "pages": {"metadata": None},
        "zlib": {"compression": "zlib"},
        "ome": {"ome": True},
    }
    path = tmp_path / f"a.{'tif' if kind in tiffs else kind}"
    if kind in tiffs:
        tifffile.imwrite(path, y, **tiffs[kind])
    elif kind == "mrc":
        mrcfile.write(path, y)
    elif kind == "npy":
        np.save(path, y)
    else:
        Image.fromarray(y[0]).save(path) if kind == "png" else nibabel.Nifti1Image(
            y, np.eye(4)
        ).to_filename(path)
    path.write_bytes(path.read_bytes()[: path.stat().st_size * 2 // 3])
    assert run(path, tmp_path / "out.tif", "--axes", "-2", "-1") == 1
    assert path.name in capsys.readouterr().err
    assert [file.name for file in tmp_path.iterdir()] == [path.name]


def test_an_absurd_header_is_refused(tmp_path, capsys):
    with mrcfile.new(tmp_path / "a.mrc", np.zeros((4, 4, 4), "f4")) as file:
        file.header.nx = file.header.ny = file.header.nz = 2**30
    tifffile.imwrite(tmp_path / "b.tif", np.zeros((4, 4), "u1"), compression="zlib", metadata=None)
    with tifffile.TiffFile(tmp_path / "b.tif", mode="r+") as file:
        for name in ("ImageWidth", "ImageLength", "RowsPerStrip"):
            file.pages[0].tags[name].overwrite(2**30, dtype="I")
    assert run(tmp_path, tmp_path / "out") == 1
    per_file_errors, summary = capsys.readouterr().err.split("2 of 2 files failed")
    assert per_file_errors.count("Its header claims") == summary.count("Its header claims") == 2


SAVED = {"beta": (1.5, 2.0), "potential": "tv-iso", "channel_axis": 0, "bounds": (0.0, None)}


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be"])
def test_settings_edited_by_hand_load_the_same(tmp_path, encoding):
    path = tmp_path / "s.json"
    save_settings(path, **SAVED)
    path.write_bytes(
        path.read_text().replace("\n", "\r\n").replace("tv-iso", "TV-Iso").encode(encoding)
    )
    assert load_settings(path).items() >= SAVED.items()


def test_a_whole_number_may_be_typed_with_a_point(tmp_path):
    (tmp_path / "s.json").write_text('{"version": 1.0, "settings": {"max_iterations": 1e4}}')
    assert repr(load_settings(tmp_path / "s.json")) == "{'max_iterations': 10000, 'refine': False}"


def test_a_version_1_file_opens(tmp_path):
    text = """{"format": "napari-gcd", "version": 1, "not_stored": {"kappa": "an array"},
        "settings": {"beta": 2, "potential": "qgg", "axes": [1, 2],
                     "psf": {"kernel": [[0.5, 0.5]]}},
        "run": {"software": "napari-gcd 0.1.0", "iterations": 9, "converged": true}}"""
    (tmp_path / "s.json").write_text(text)
    with pytest.warns(UserWarning, match="kappa"):
        options = load_settings(tmp_path / "s.json")
    assert options.pop("psf").tolist() == [[0.5, 0.5]]
    assert options == {"beta": 2, "potential": "qgg", "axes": (1, 2), "refine": False}


@pytest.mark.parametrize(
    ("document", "message"),
    [
        ({"version": 4, "settings": {}, "new": 1}, "version 4.*Upgrade"),
        ({"settings": {"betta": 1}}, "'betta'. Did you mean 'beta'"),
        ({"setings": {}}, "'setings'"),
        ({"beta": 1}, "inside"),
        ({"settings": {"beta": "1"}}, "beta must be a number"),
        ([], "holds no settings"),
    ],
)
def test_bad_settings_are_named(tmp_path, document, message):
    (tmp_path / "s.json").write_text(json.dumps(document))
    with pytest.raises(ValueError, match=message):
        load_settings(tmp_path / "s.json")


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_the_dock_exports_files(dock, tmp_path, suffix):
    placement = {"scale": (2, 0.5, 0.5), "translate": (3, 4, 5), "rotate": 30, "units": ("um",) * 3}
    layer = dock.viewer.add_image(scene((6, 9, 10)).astype(np.uint8), **placement)
    result = dock.run()
    dock.widget.exports.keep_type.setChecked(True)
    dock.widget.exports.export_file(tmp_path / f"a{suffix}")
    dock.settle()
    assert dock.message.startswith("Saved")
    image_file = formats.read(tmp_path / f"a{suffix}")
    image_file = image_file.replace(data=image_file.data[:]).transposed_to("ZYX", "")
    assert np.array_equal(image_file.data, np.round(result.data))
    axes = [axis.in_unit("micrometer") for axis in image_file.axes]
    world_position = [axis.origin for axis in axes] + image_file.direction @ [
        2 * axis.step for axis in axes
    ]
    assert np.allclose(world_position, layer.data_to_world((2, 2, 2)), atol=1e-5)
    assert load_settings(tmp_path / f"a{suffix}")["beta"] == dock.controls.beta.value
