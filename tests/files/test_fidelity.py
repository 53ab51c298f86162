"""Nothing of the user's is lost, and pixels, sizes and descriptions are read as they were meant."""

import errno
import struct
from pathlib import Path

import mrcfile
import nibabel
import numpy as np
import pytest
import tifffile
import zarr
from PIL import Image
from reference import scene

from napari_gcd import cli, denoise
from napari_gcd.files import formats
from napari_gcd.model.units import unit_named

Y = np.round(scene((5, 12, 14))).astype(np.float32)


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def run(line):
    """Run the denoise command with beta 0, so that the output is the input as it was read."""
    return cli.main(["denoise", "--beta", "0", "--delta", "4", *line.split()])


def write_ome_tiff(path, data=Y, axes="ZYX", **metadata):
    tifffile.imwrite(
        path, data, ome=True, photometric="minisblack", metadata={"axes": axes, **metadata}
    )


def ome_pixels(path):
    return tifffile.xml2dict(tifffile.tiffcomment(path))["OME"]["Image"]["Pixels"]


@pytest.mark.parametrize("kind", ["group", "array", "image with more", "folder"])
def test_overwrite_spares_what_is_not_one_image(kind, capsys):
    write_ome_tiff("a.tif")
    if kind == "image with more":
        assert run("a.tif -o b.zarr") == run("a.tif -o b.zarr --overwrite") == 0
    if kind == "folder":
        Path("b.zarr").mkdir()
        Path("b.zarr/notes.txt").write_text("precious")
    else:
        zarr.create_array("b.zarr", name=None if kind == "array" else "mine", data=Y)
    before = {path: path.read_bytes() for path in Path("b.zarr").rglob("*") if path.is_file()}
    assert run("a.tif -o b.zarr --overwrite") == 1
    assert "more than an image" in capsys.readouterr().err
    assert all(path.read_bytes() == content for path, content in before.items())


def test_a_zarr_whose_chunks_changed_is_not_taken_for_done():
    array = zarr.create_array("a.zarr", data=Y[0])
    assert run("a.zarr -o out/") == run("a.zarr -o out/") == 0
    array[:] = Y[1]
    assert run("a.zarr -o out/") == 1


def test_a_multi_file_ome_tiff_is_one_input_and_none_of_it_is_replaced():
    Path("raw").mkdir()
    ids = [f"urn:uuid:00000000-0000-4000-8000-{z:012}" for z in range(2)]
    planes = "".join(
        f'<TiffData FirstZ="{z}" IFD="0" PlaneCount="1">'
        f'<UUID FileName="{z}.ome.tif">{uuid}</UUID></TiffData>'
        for z, uuid in enumerate(ids)
    )
    for z, uuid in enumerate(ids):
        xml = (
            '<?xml version="1.0"?><OME xmlns="http://www.openmicroscopy.org/Schemas/OME/2016-06" '
            f'UUID="{uuid}"><Image ID="Image:0"><Pixels ID="Pixels:0" DimensionOrder="XYZCT" '
            'Type="float" SizeX="14" SizeY="12" SizeZ="2" SizeC="1" SizeT="1">'
            f"{planes}</Pixels></Image></OME>"
        )
        tifffile.imwrite(f"raw/{z}.ome.tif", Y[z], description=xml, metadata=None)
    assert run("raw/0.ome.tif -o raw/1.ome.tif --overwrite") == 1
    assert run("raw -o out/") == 0
    (output,) = Path("out").iterdir()
    assert np.array_equal(tifffile.imread(output), Y[:2])


@pytest.mark.parametrize(
    ("flags", "dmax", "dtype"), [(0, 0, "u1"), (1, 200, "i1"), (None, 200, "u1"), (None, 99, "i1")]
)
def test_mrc_bytes_are_signed_unless_the_header_says_otherwise(flags, dmax, dtype):
    with mrcfile.new("a.mrc", Y.astype("u1").view("i1")) as file:
        file.header.dmin, file.header.dmax = 0, dmax
    if flags is not None:
        with Path("a.mrc").open("r+b") as file:
            file.seek(152)
            file.write(struct.pack("<ii", 1146047817, flags))
    assert run("a.mrc -o b.mrc") == 0
    assert np.array_equal(mrcfile.read("b.mrc"), Y.astype("u1").view(dtype))


def test_particles_are_denoised_apart_and_keep_their_labels():
    with mrcfile.new("a.mrcs", Y) as file:
        file.add_label("Relion 5")
    assert run("a.mrcs -o b.mrcs --beta 2") == 0
    assert np.array_equal(mrcfile.read("b.mrcs"), denoise(Y, 2, delta=4, axes=(1, 2)))
    with mrcfile.open("b.mrcs") as file:
        assert "Relion 5" in file.get_labels()
    assert formats.load_settings("b.mrcs")["beta"] == 2


@pytest.mark.parametrize("terms", [(-32768, 1), (-1000, 0.5), (1, 2, 0.25)])
def test_imagejs_calibration_is_applied(terms):
    metadata = {"cf": len(terms) - 2, **{f"c{n}": term for n, term in enumerate(terms)}}
    tifffile.imwrite("a.tif", Y[0].astype("u2"), imagej=True, metadata=metadata)
    assert run("a.tif -o b.tif") == 0
    assert np.allclose(tifffile.imread("b.tif"), np.polyval(terms[::-1], Y[0]))


def test_white_for_low_values_is_kept_or_its_loss_is_reported(capsys):
    tifffile.imwrite("a.tif", Y[0].astype("u1"), photometric="miniswhite")
    assert run("a.tif -o b.tif") == 0 and not capsys.readouterr().err
    with tifffile.TiffFile("b.tif") as file:
        assert file.pages[0].photometric.name == "MINISWHITE" and np.array_equal(
            file.asarray(), Y[0]
        )
    assert run("a.tif -o b.zarr") == 0 and "low values are white" in capsys.readouterr().err


def test_a_fourth_plane_is_not_opacity():
    tifffile.imwrite("a.tif", Y[:4], photometric="rgb", planarconfig="separate")
    assert run("a.tif -o b.tif --beta 2 --layout CYX") == 0
    assert np.array_equal(tifffile.imread("b.tif"), denoise(Y[:4], 2, delta=4, channel_axis=0))
    assert not formats.read(Path("a.tif")).alpha


def test_appended_pages_are_a_stack_whose_slices_need_no_name():
    for plane in Y:
        tifffile.imwrite("a.tif", plane, append=True)
    assert run("a.tif -o b.tif --axes YX --beta 2") == run("a.tif -o c.tif --series 3") == 0
    assert np.array_equal(tifffile.imread("b.tif"), denoise(Y, 2, delta=4, axes=(1, 2)))
    assert np.array_equal(tifffile.imread("c.tif"), Y[3])


@pytest.mark.parametrize(("axes", "layout"), [("ZYX", "TYX"), ("TYX", "ZYX")])
def test_a_relabelled_axis_drops_a_size_that_no_longer_fits(axes, layout):
    write_ome_tiff("a.tif", axes=axes, PhysicalSizeZ=3, TimeIncrement=30, PhysicalSizeX=0.5)
    assert run(f"a.tif -o b.tif --layout {layout}") == 0
    pixels = ome_pixels("b.tif")
    assert not {"PhysicalSizeZ", "TimeIncrement"} & set(pixels) and pixels["PhysicalSizeX"] == 0.5


@pytest.mark.parametrize(
    ("flag", "expected"), [("1,1,3", (0.5, 0.5, 1.5)), ("0.2,0.2,0.7", (0.2, 0.2, 0.7))]
)
def test_a_given_spacing_is_written(flag, expected):
    nibabel.Nifti1Image(Y.T, np.diag([0.5, 0.5, 9, 1])).to_filename("a.nii")
    assert run(f"a.nii -o b.nii --spacing {flag}") == 0
    assert nibabel.load("b.nii").header.get_zooms() == pytest.approx(expected)


def test_saved_settings_do_not_override_a_files_spacing(capsys):
    for name, depth in (("thick", 8), ("thin", 2)):
        write_ome_tiff(f"{name}.tif", PhysicalSizeZ=depth, PhysicalSizeY=1, PhysicalSizeX=1)
    assert run("thick.tif -o a.tif") == run("thin.tif -o b.tif --settings a.tif") == 0
    assert formats.load_settings("b.tif")["spacing"] == (2, 1, 1)
    assert "--spacing 8.0,1.0,1.0" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("spellings", "unit"),
    [
        (["um", "µm", "μm", "\\u00B5m", "Microns", "micrometres", "micrometers"], "micrometer"),
        (["Å", "\N{ANGSTROM SIGN}", "Angstroms", "ångström", "A"], "angstrom"),
        (["ms", "msec", "milliseconds"], "millisecond"),
        (["mins", "min."], "minute"),
        (["pixel", "pixels", "", None], None),
    ],
)
def test_spellings_of_units(spellings, unit):
    assert {unit_named(spelling) for spelling in spellings} == {unit}


def test_channels_keep_their_names_and_colours_through_both_ome_formats(capsys):
    channels = {"Name": ["DAPI", "GFP"], "Color": [65535, -16711681]}
    write_ome_tiff("a.tif", Y[:2], "CYX", Channel=channels)
    assert run("a.tif -o b.zarr") == run("b.zarr -o c.zarr") == 0 and not capsys.readouterr().err
    omero = zarr.open_group("c.zarr").attrs["ome"]["omero"]["channels"]
    assert [(c["label"], c["color"]) for c in omero] == [("DAPI", "0000FF"), ("GFP", "FF00FF")]
    assert omero[1]["window"]["end"] == Y[1].max()
    assert run("c.zarr -o d.tif") == 0
    assert {key: [c[key] for c in ome_pixels("d.tif")["Channel"]] for key in channels} == channels
    assert run("a.tif -o e.nii") == 0 and "channel names" in capsys.readouterr().err


def test_a_photographs_orientation_is_kept():
    (exif := Image.Exif())[274] = 6
    Image.fromarray(Y[0].astype("u1")).save("a.jpg", exif=exif)
    assert run("a.jpg -o b.tif") == 0
    with tifffile.TiffFile("b.tif") as file:
        assert file.pages[0].tags["Orientation"].value == 6


def test_another_programs_json_is_not_taken_for_provenance(capsys):
    write_ome_tiff("a.tif", Description='{"geometry": "cone", "settings": 5}')
    assert formats.read(Path("a.tif")).provenance is None
    assert run("a.tif -o b.tif") == 0 and "the description" in capsys.readouterr().err


def test_a_folder_run_ends_with_what_became_of_each_file(capsys, monkeypatch):
    Path("raw/more").mkdir(parents=True)
    write_ome_tiff("raw/a.tif")
    for name in ("b.oir", "c.tif"):
        Path("raw", name).write_text("no image")
    assert run("raw -o out/") == 1
    out, err = capsys.readouterr()
    assert "Done: 1. Skipped: 2. Failed: 1." in out
    assert (
        "b.oir was left out, because it is of no known format" in err and "more was left out" in err
    )

    def raise_disk_full(*_, **__):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(tifffile, "imwrite", raise_disk_full)
    assert run("raw/a.tif -o d.tif") == 1 and "disk is full" in capsys.readouterr().err
