"""Scanners' and microscopes' formats, written by their own libraries, and folders of slices."""

import gzip
from pathlib import Path

import h5py
import mrcfile
import nibabel
import numpy as np
import pydicom
import pytest
import tifffile
import zarr
from pylibCZIrw import czi

from napari_gcd import cli
from napari_gcd.files import formats
from napari_gcd.files.picture import Axis, Picture

Y = np.random.default_rng(0).integers(0, 2000, (11, 12, 16)).astype(np.uint16)


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("in").mkdir()


def run(line):
    """At strength 0, the output is the input as it was read."""
    return cli.main(["denoise", "--beta", "0", "--delta", "4", *line.split()])


def test_a_tilted_dicom_series_is_in_hu_and_in_place(capsys):
    for z, plane in enumerate(Y):
        each = pydicom.Dataset()
        each.SOPClassUID, each.InstanceNumber = pydicom.uid.CTImageStorage, 20 - z
        each.ImagePositionPatient, each.PixelSpacing = [-10, -20, 2.5 * z], [0.5, 0.25]
        each.ImageOrientationPatient = [1, 0, 0, 0, 0.8, -0.6]
        each.RescaleSlope, each.RescaleIntercept = 1, -1024
        each.set_pixel_data(plane, "MONOCHROME2", 12)
        each.save_as(f"in/I{z}", enforce_file_format=True)
    assert run("in -o out.nii") == 0
    written = nibabel.load("out.nii")
    assert np.array_equal(written.get_fdata().T, Y - 1024.0)
    # Column 4, row 10 and slice 2, with x and y turned from LPS to RAS.
    assert written.affine @ [4, 10, 2, 1] == pytest.approx([9, 16, 2, 1], abs=1e-4)
    Path("in/I4").unlink()
    assert run("in -o gap.nii") == 1
    assert "not evenly spaced" in capsys.readouterr().err


def test_slices_are_stacked_by_number_and_a_gap_is_refused(capsys):
    for z, plane in enumerate(Y):
        tifffile.imwrite(f"in/scan3_{z}.tif", plane)
    assert run("in --stack -o out.tif") == 0
    assert np.array_equal(tifffile.imread("out.tif"), Y)
    Path("in/scan3_4.tif").unlink()
    assert run("in --stack -o gap.tif") == 1
    assert "from scan3_3.tif to scan3_5.tif" in capsys.readouterr().err


def test_a_nexus_signal_is_followed_to_its_file(capsys):
    with h5py.File("frames.h5", "w") as file:
        file.create_dataset("frames", data=Y).attrs["element_size_um"] = [2, 0.5, 0.5]
    with h5py.File("a.nxs", "w") as file:
        file["dark"] = Y[0]
        file.create_group("entry/data").attrs.update(NX_class="NXdata", signal="counts")
        file["entry/data/counts"] = h5py.ExternalLink("frames.h5", "frames")
    picture = formats.read(Path("a.nxs"))
    assert np.array_equal(picture.data[:], Y)
    assert picture.axis("Z") == Axis("Z", 2, "micrometer")
    Path("frames.h5").unlink()
    assert run("a.nxs -o out.tif") == 1
    assert "link to a file that is missing" in capsys.readouterr().err


def test_czi_planes_go_to_their_places():
    with czi.create_czi("a.czi") as file:
        for c, z in np.ndindex(2, 5):
            file.write(Y[5 * c + z, ..., None], plane={"C": c, "Z": z})
        file.write_metadata(scale_x=1e-7, scale_y=1e-7, scale_z=5e-7)
    picture = formats.read(Path("a.czi"))
    assert picture.names == "CZYX"
    assert np.array_equal(picture.data[:], Y[:10].reshape(2, 5, 12, 16))
    assert picture.axis("Z").step == pytest.approx(0.5)


def test_a_gzipped_map():
    mrcfile.write("a.map", Y)
    Path("a.map.gz").write_bytes(gzip.compress(Path("a.map").read_bytes()))
    assert np.array_equal(formats.read(Path("a.map.gz")).data[:], Y)


def test_a_pyramid_is_made_again_from_the_result():
    formats.write(Path("a.zarr"), Picture(Y, tuple(map(Axis, "ZYX")), native={"levels": 3}))
    assert run("a.zarr -o out.zarr") == 0
    group = zarr.open_group("out.zarr")
    assert np.allclose(group["2"][:], Y.reshape(11, 3, 4, 4, 4).mean((2, 4)))
    moves = group.attrs["ome"]["multiscales"][0]["datasets"][2]["coordinateTransformations"]
    assert (moves[0]["scale"], moves[1]["translation"]) == ([1, 4, 4], [0, 1.5, 1.5])
