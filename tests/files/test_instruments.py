"""Scanners' and microscopes' formats, and folders of slices."""

import gzip
import re
from pathlib import Path

import gdcm
import h5py
import hdf5plugin
import instruments
import mrcfile
import nibabel
import numpy as np
import pydicom
import pytest
import scipy.io
import tifffile
import zarr
from pylibCZIrw import czi

from napari_gcd import cli, reader
from napari_gcd.files import formats
from napari_gcd.files.image_file import CHANNEL_COLOURS, CHANNEL_NAMES, ImageFile
from napari_gcd.model.axes import Axis

Y = np.random.default_rng(0).integers(0, 2000, (11, 12, 16)).astype(np.uint16)


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("in").mkdir()


def run(line):
    """Run the denoise command with beta 0, so that the output is the input as it was read."""
    return cli.main(["denoise", "--beta", "0", "--delta", "4", *line.split()])


def test_a_tilted_dicom_series_keeps_its_hounsfield_units_and_position(capsys):
    for z, plane in enumerate(Y):
        dataset = pydicom.Dataset()
        dataset.SOPClassUID, dataset.InstanceNumber = pydicom.uid.CTImageStorage, 20 - z
        dataset.ImagePositionPatient, dataset.PixelSpacing = [-10, -20, 2.5 * z], [0.5, 0.25]
        dataset.ImageOrientationPatient = [1, 0, 0, 0, 0.8, -0.6]
        dataset.RescaleSlope, dataset.RescaleIntercept = 1, -1024
        dataset.set_pixel_data(plane, "MONOCHROME2", 12)
        dataset.save_as(f"in/I{z}", enforce_file_format=True)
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
    image_file = formats.read(Path("a.nxs"))
    assert np.array_equal(image_file.data[:], Y)
    assert image_file.axis("Z") == Axis("Z", 2, "micrometer")
    Path("frames.h5").unlink()
    assert run("a.nxs -o out.tif") == 1
    assert "link to a file that is missing" in capsys.readouterr().err


def test_czi_planes_are_ordered_by_channel_and_depth():
    with czi.create_czi("a.czi") as file:
        for c, z in np.ndindex(2, 5):
            file.write(Y[5 * c + z, ..., None], plane={"C": c, "Z": z})
        file.write_metadata(scale_x=1e-7, scale_y=1e-7, scale_z=5e-7)
    image_file = formats.read(Path("a.czi"))
    assert image_file.names == "CZYX"
    assert np.array_equal(image_file.data[:], Y[:10].reshape(2, 5, 12, 16))
    assert image_file.axis("Z").step == pytest.approx(0.5)


def test_a_gzipped_map():
    mrcfile.write("a.map", Y)
    Path("a.map.gz").write_bytes(gzip.compress(Path("a.map").read_bytes()))
    assert np.array_equal(formats.read(Path("a.map.gz")).data[:], Y)


def test_a_pyramid_is_made_again_from_the_result():
    formats.write(Path("a.zarr"), ImageFile(Y, tuple(map(Axis, "ZYX")), native={"levels": 3}))
    assert run("a.zarr -o out.zarr") == 0
    group = zarr.open_group("out.zarr")
    assert np.allclose(group["2"][:], Y.reshape(11, 3, 4, 4, 4).mean((2, 4)))
    transforms = group.attrs["ome"]["multiscales"][0]["datasets"][2]["coordinateTransformations"]
    assert (transforms[0]["scale"], transforms[1]["translation"]) == ([1, 4, 4], [0, 1.5, 1.5])


def ct_dataset(plane):
    dataset = pydicom.Dataset()
    dataset.SOPClassUID = pydicom.uid.CTImageStorage
    dataset.set_pixel_data(plane, "MONOCHROME2", 12)
    return dataset


def dicom_sequence(**values):
    """Return a DICOM sequence of one item that has the tags `values`."""
    dataset = pydicom.Dataset()
    dataset.update(values)
    return [dataset]


def test_an_enhanced_dicom_of_two_kinds_of_frame_is_two_volumes(capsys):
    dataset = ct_dataset(Y[:10])
    dataset.SOPClassUID = pydicom.uid.EnhancedMRImageStorage
    dataset.SharedFunctionalGroupsSequence = dicom_sequence(
        PixelMeasuresSequence=dicom_sequence(PixelSpacing=[2, 3]),
        PlaneOrientationSequence=dicom_sequence(ImageOrientationPatient=[1, 0, 0, 0, 1, 0]),
    )
    dataset.PerFrameFunctionalGroupsSequence = [
        dicom_sequence(
            PlanePositionSequence=dicom_sequence(ImagePositionPatient=[0, 0, -4 * (n // 2)]),
            MRImageFrameTypeSequence=dicom_sequence(FrameType=["ORIGINAL", "PRIMARY", "MP"[n % 2]]),
            PixelValueTransformationSequence=dicom_sequence(
                RescaleSlope=1 + n / 4, RescaleIntercept=-n
            ),
        )[0]
        for n in range(10)
    ]
    dataset.save_as("a.dcm", enforce_file_format=True)
    assert run("a.dcm -o out.tif") == 1
    assert "--series" in capsys.readouterr().err
    image_file = formats.read(Path("a.dcm"), 1)
    assert np.array_equal(image_file.data[:], [Y[n] * (1 + n / 4) - n for n in (9, 7, 5, 3, 1)])
    assert [axis.step for axis in image_file.axes] == [4, 2, 3]


@pytest.mark.parametrize(
    "syntax", ["JPEGLosslessProcess14_1", "JPEGLSLossless", "JPEG2000Lossless"]
)
def test_compressed_dicom(syntax):
    ct_dataset(Y[0]).save_as("plain.dcm", enforce_file_format=True)
    reader = gdcm.ImageReader()
    change = gdcm.ImageChangeTransferSyntax()
    writer = gdcm.ImageWriter()
    reader.SetFileName("plain.dcm")
    assert reader.Read()
    change.SetTransferSyntax(gdcm.TransferSyntax(getattr(gdcm.TransferSyntax, syntax)))
    change.SetInput(reader.GetImage())
    assert change.Change()
    writer.SetFileName("a.dcm")
    writer.SetFile(reader.GetFile())
    writer.SetImage(change.GetOutput())
    assert writer.Write()
    assert pydicom.dcmread("a.dcm").file_meta.TransferSyntaxUID.is_compressed
    assert np.array_equal(formats.read(Path("a.dcm")).data[:], Y[0])


def test_czi_scenes_are_series_with_mosaics_put_together_and_red_first():
    bgr = Y[:9].reshape(3, 12, 16, 3)
    with czi.create_czi("a.czi") as file:
        for field, location, scene in zip(
            bgr, [(0, 0), (16, 0), (100, 50)], [0, 0, 1], strict=True
        ):
            file.write(field, location=location, scene=scene, plane={"C": 0})
    mosaic, single = (formats.read(Path("a.czi"), scene) for scene in (0, 1))
    assert mosaic.names == "YXS"
    assert np.array_equal(mosaic.data[:], np.hstack(bgr[:2])[..., ::-1])
    assert np.array_equal(single.data[:], bgr[2, ..., ::-1])


def test_each_nd2_position_is_a_series():
    data = Y.ravel()[: 2 * 3 * 6 * 8 * 3].reshape(2, 3, 6, 8, 3)
    instruments.nd2("a.nd2", data, (0.5, 0.2), ["GFP", "a/b", "DAPI"])
    image_file = formats.read(Path("a.nd2"), 1)
    assert image_file.names == "ZCYX"
    assert np.array_equal(image_file.data[:], data[1].transpose(0, 3, 1, 2))
    assert [axis.step for axis in image_file.axes] == [0.5, None, 0.2, 0.2]
    assert image_file.metadata[CHANNEL_NAMES] == ["GFP", "a/b", "DAPI"]
    instruments.nd2("colour.nd2", data, (0.5, 0.2), ["camera"])
    image_file = formats.read(Path("colour.nd2"), 0)
    assert image_file.names == "ZYXS"
    assert np.array_equal(image_file.data[:], data[0, ..., ::-1])


def test_a_lif_scan_in_x_and_z_is_a_stack_of_rows_in_a_tiff():
    xz, colour = Y[:2].astype(np.uint8), Y[:3].astype(np.uint8).reshape(12, 16, 3)
    instruments.lif("a.lif", {"CZX": xz, "YXS": colour}, 2e-7)
    assert np.array_equal(formats.read(Path("a.lif"), 1).data[:], colour[..., ::-1])
    assert run("a.lif --series 0 -o out.tif") == 0
    written = formats.read(Path("out.tif"))
    assert written.names == "CZYX"
    assert np.array_equal(written.data[:, :, 0], xz)
    assert written.axis("Z").step == written.axis("X").step == pytest.approx(0.2)
    assert written.metadata[CHANNEL_COLOURS] == ["00FF00", "FF0000"]


def test_an_lsm_has_channels_whatever_its_tags_say_and_no_thumbnails():
    data = Y[:6].astype(np.uint8).reshape(2, 3, 12, 16)
    instruments.lsm("a.lsm", data, (1e-6, 2e-7, 2e-7))
    image_file = formats.read(Path("a.lsm"))
    assert image_file.names == "ZCYX"
    assert np.array_equal(image_file.data[:], data)
    assert image_file.axis("X").step == pytest.approx(0.2)


def test_an_imaris_volume_loses_its_padding_and_is_viewed_by_channel():
    data = Y[:8].reshape(2, 2, 2, 12, 16)
    instruments.imaris("a.ims", data, (0, 0, 10), (8, 3, 14), ["GFP", "RFP"])
    (first, _, _), (second, options, _) = reader.read_layers("a.ims")
    assert np.array_equal(np.stack([first, second], 1), data)
    assert options["scale"] == [1, 2, 0.25, 0.5]
    assert options["units"] == ["pixel", *["micrometer"] * 3]
    assert (options["name"], options["colormap"]) == ("a RFP", "#FFFF00")


def test_each_micro_manager_position_gets_its_own_output():
    data = Y[:10].reshape(2, 5, 12, 16)
    instruments.micro_manager("in", data)
    assert run("in -o out") == 0
    for position, expected in enumerate(data):
        written = formats.read(Path(f"out/a_MMStack_Pos{position}.ome.tif"))
        assert np.array_equal(written.data[:], expected)
        assert (written.axis("Z").step, written.metadata[CHANNEL_NAMES]) == (5, ["DAPI"])


def test_an_image_within_a_matlab_structure():
    scipy.io.savemat("a.mat", {"scan": {"angles": np.arange(12), "sinogram": Y[0], "by": "me"}})
    assert run("a.mat -o out.tif") == 0
    assert np.array_equal(tifffile.imread("out.tif"), Y[0])


def test_a_nifti_pair_is_read_once():
    nibabel.Nifti1Pair(Y, np.diag([1, 2, 3, 1])).to_filename("in/a.img")
    assert run("in -o out --format nifti") == 0
    assert [path.name for path in Path("out").iterdir()] == ["a.nii.gz"]
    written = nibabel.load("out/a.nii.gz")
    assert np.array_equal(written.get_fdata(), Y)
    assert written.header.get_zooms() == (1, 2, 3)


def test_an_mrc_from_before_the_standard():
    mrcfile.write("a.mrc", Y)
    content = bytearray(Path("a.mrc").read_bytes())
    content[208:216] = bytes(8)  # the word MAP, and the byte order
    Path("a.mrc").write_bytes(content + b"trailing")
    assert np.array_equal(formats.read(Path("a.mrc")).data[:], Y)


@pytest.mark.parametrize("schema", ["2016-06", "2013-06"])
def test_ome_xml_that_breaks_its_schema_in_harmless_ways(schema):
    pixels = (
        'SizeX="16" SizeY="12" SizeZ="11" PhysicalSizeX="0,5" PhysicalSizeXUnit="um" Extra="1" '
        'PhysicalSizeY="-500" PhysicalSizeYUnit="nanometers" PhysicalSizeZ="0"'
    )
    inside = '<Channel ID="1" Name="a" Color="4278190335" EmissionWavelength="0"/><TiffData/><Own/>'
    xml = instruments.ome_xml(pixels, inside, schema=schema)
    tifffile.imwrite("a.ome.tif", Y, description=xml, metadata=None)
    image_file = formats.read(Path("a.ome.tif"))
    assert image_file.axes == (Axis("Z"), Axis("Y", 500, "nanometer"), Axis("X", 0.5, "micrometer"))
    assert image_file.metadata == {CHANNEL_NAMES: ["a"], CHANNEL_COLOURS: ["FF0000"]}


def dicom_slices(count=4, **changes):
    """Yield tilted CT slices whose orientations differ by rounding."""
    for z in range(count):
        dataset = ct_dataset(Y[z])
        dataset.ImagePositionPatient, dataset.InstanceNumber = [0, 0, 2 * z], z
        dataset.ImageOrientationPatient = [1, 0, 0, 0, round(0.9615 + (-1) ** z * 1e-6, 6), 0.2748]
        dataset.update(changes)
        yield dataset


def test_a_dicom_series_survives_rounding_copies_and_a_lack_of_preambles(capsys):
    for z, dataset in enumerate(dicom_slices()):
        del dataset.file_meta
        for name in (f"in/IM{z}", f"in/copy of {z}"):
            dataset.save_as(name, implicit_vr=True, little_endian=True)
    assert np.array_equal(formats.read(Path("in")).data[:], Y[:4])
    Path("in/IM4").touch()
    assert run("in -o out.tif") == 1
    assert "IM4 is truncated" in capsys.readouterr().err


@pytest.mark.parametrize(
    "tag", [{"SpacingBetweenSlices": 3}, {"GridFrameOffsetVector": [5, 8, 11]}]
)
def test_the_frames_of_one_dicom_file_are_spaced_as_it_says(tag):
    dataset = ct_dataset(Y[:3])
    dataset.update(tag | {"ImagerPixelSpacing": [0.5, 0.5]})
    dataset.save_as("a.dcm", enforce_file_format=True)
    assert [axis[:2] for axis in formats.read(Path("a.dcm")).axes] == [
        ("Z", 3),
        ("Y", 0.5),
        ("X", 0.5),
    ]


def test_a_detectors_master_file_gives_its_frames_and_not_its_mask(capsys):
    with h5py.File("frames.h5", "w") as file:
        file.create_dataset("data", data=Y, **hdf5plugin.Bitshuffle())
    with h5py.File("master.h5", "w") as file:
        file["entry/instrument/pixel_mask"] = 0 * Y[0]
        group = file.create_group("entry/data")
        group.attrs.update(NX_class="NXdata", axes=["z", "y", "x"])
        group["data_000001"] = h5py.ExternalLink("frames.h5", "data")
        for name, size in zip("zyx", Y.shape, strict=True):
            group.create_dataset(name, data=np.arange(size) / 4).attrs["units"] = "mm"
    assert run("master.h5 -o out.tif") == 0
    assert "entry/data/data_000001" in capsys.readouterr().err
    written = formats.read(Path("out.tif"))
    assert np.array_equal(written.data[:], Y)
    assert written.axis("Z") == Axis("Z", 0.25, "millimeter")


def test_a_virtual_dataset_with_nothing_behind_it_is_refused():
    layout = h5py.VirtualLayout(Y.shape, Y.dtype)
    layout[:] = h5py.VirtualSource("frames.h5", "data", Y.shape)
    with h5py.File("frames.h5", "w"), h5py.File("a.h5", "w") as file:
        file.create_virtual_dataset("data", layout)
    with pytest.raises(ValueError, match="lacks its pixels"):
        formats.read(Path("a.h5"))


def test_a_czi_scene_has_its_own_depth():
    with czi.create_czi("a.czi") as file:
        for scene, z in [(0, 0), (0, 1), (0, 2), (1, 0), (1, 1)]:
            file.write(Y[z, ..., None], plane={"Z": z}, scene=scene, location=(99 * scene, 0))
    assert np.array_equal(formats.read(Path("a.czi"), 1).data[:], Y[:2])


def test_a_set_of_tiffs_is_described_by_its_companion():
    planes = "".join(
        f'<TiffData FirstZ="{z}" IFD="0" PlaneCount="1">'
        f'<UUID FileName="{z}.ome.tif">urn:uuid:{z}</UUID></TiffData>'
        for z in range(3)
    )
    sizes = 'SizeX="16" SizeY="12" SizeZ="3" PhysicalSizeZ="2"'
    Path("in/a.companion.ome").write_text(
        instruments.ome_xml(sizes, planes, uuid='UUID="urn:uuid:9"')
    )
    for z in range(3):
        tifffile.imwrite(
            f"in/{z}.ome.tif",
            Y[z],
            metadata=None,
            description=instruments.pointer("a.companion.ome", z),
        )
    image_file = formats.read(Path("in/1.ome.tif"))
    assert np.array_equal(image_file.data[:], Y[:3])
    assert image_file.axis("Z").step == 2


@pytest.mark.parametrize("output", ["out.nii", "out.zarr"])
def test_slices_of_unknown_thickness_are_never_given_a_false_one(output, capsys):
    for name in ("rec0", "rec1", "rec2", "rec_preview"):
        formats.write(
            Path(f"in/{name}.tif"),
            ImageFile(Y[0], (Axis("Y", 5, "micrometer"), Axis("X", 5, "micrometer"))),
        )
    assert run(f"in --stack -o {output}") == 0
    assert re.search("(?s)no pixel size along Z.*rec_preview.tif", capsys.readouterr().err)
    assert formats.read(Path(output)).axis("Z").step in (None, 5)


def test_an_mrc_keeps_channels_apart_from_time():
    formats.write(
        Path("a.mrc"),
        ImageFile(
            Y[:2], (Axis("C"), Axis("Z", 3.0), Axis("X", 2.0)), provenance={"format": "napari-gcd"}
        ),
    )
    assert [axis[:2] for axis in formats.read(Path("a.mrc")).axes] == [
        ("C", None),
        ("Z", 3),
        ("Y", None),
        ("X", 2),
    ]
