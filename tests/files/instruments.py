"""Small files in instruments' formats that no library writes, put together byte by byte."""

import struct
from pathlib import Path

import h5py
import numpy as np
import tifffile


def imaris(path, tczyx, low, high, names):
    def letters(node, **values):
        for key, value in values.items():
            node.attrs[key] = np.frombuffer(str(value).encode(), "S1")

    with h5py.File(path, "w") as file:
        for t, c in np.ndindex(tczyx.shape[:2]):
            group = file.create_group(f"DataSet/ResolutionLevel 0/TimePoint {t}/Channel {c}")
            group["Data"] = np.pad(tczyx[t, c], (0, 3))
            letters(group, **{f"ImageSize{n}": tczyx.shape[2 + k] for k, n in enumerate("ZYX")})
        image = file.create_group("DataSetInfo/Image")
        for n in range(3):
            letters(image, **{f"ExtMin{n}": low[n], f"ExtMax{n}": high[n], "Unit": "um"})
        for c, name in enumerate(names):
            letters(file.create_group(f"DataSetInfo/Channel {c}"), Name=name, Color=f"{c} 1 0")


def lsm(path, zcyx, metres):
    """Each plane is followed by its thumbnail."""
    info = np.zeros(1, np.dtype(tifffile.TIFF.CZ_LSMINFO))
    info["MagicNumber"], info["StructureSize"] = 0x0400494C, info.nbytes
    for name, size in zip(("Z", "Channels", "Y", "X", "Time"), (*zcyx.shape, 1), strict=True):
        info[f"Dimension{name}"] = size
    info["VoxelSizeZ"], info["VoxelSizeY"], info["VoxelSizeX"] = metres
    tags = [(34412, "B", info.nbytes, info.tobytes(), True)]
    planar = {"planarconfig": "separate", "photometric": "rgb", "metadata": None}
    with tifffile.TiffWriter(path) as file:
        for plane in zcyx:
            file.write(plane, extratags=tags, **planar)
            file.write(plane[:, ::2, ::2], subfiletype=1, **planar)
            tags = []


def lif(path, images, metres):
    """`images` holds an array of bytes under the letters of its axes. S is blue, green and red."""
    elements, blocks = "", b""
    for number, (names, data) in enumerate(images.items()):
        channels = dimensions = ""
        for name, size, stride in zip(names, data.shape, data.strides, strict=True):
            if name not in "CS":
                dimensions += (
                    f'<DimensionDescription DimID="{"XYZT".index(name) + 1}" Origin="0" Unit="m" '
                    f'NumberOfElements="{size}" Length="{(size - 1) * metres}" BitInc="0" '
                    f'BytesInc="{stride}"/>'
                )
                continue
            for n in range(size):
                channels += (
                    f'<ChannelDescription DataType="0" ChannelTag="{(3 - n) * (name == "S")}" '
                    f'Resolution="8" Min="0" Max="255" Unit="" IsLUTInverted="0" BitInc="0" '
                    'NameOfMeasuredQuantity="" '
                    f'LUTName="{("Green", "Red", "Blue")[n]}" BytesInc="{n * stride}"/>'
                )
        elements += (
            f'<Element Name="{names}"><Data><Image><ImageDescription><Channels>{channels}'
            f"</Channels><Dimensions>{dimensions}</Dimensions></ImageDescription></Image></Data>"
            f'<Memory Size="{data.nbytes}" MemoryBlockID="M{number}"/></Element>'
        )
        blocks += struct.pack("<IIBQBI", 0x70, 18, 0x2A, data.nbytes, 0x2A, 2)
        blocks += f"M{number}".encode("utf-16-le") + data.tobytes()
    xml = (
        f'<LMSDataContainerHeader Version="2"><Element Name="all"><Children>{elements}</Children>'
        "</Element></LMSDataContainerHeader>"
    )
    head = struct.pack("<IIBI", 0x70, 2 * len(xml) + 5, 0x2A, len(xml))
    Path(path).write_bytes(head + xml.encode("utf-16-le") + blocks)


def _variant(name, value):
    """A value in Nikon's tagged tree."""
    kind = {bool: 1, int: 3, float: 6, str: 8, dict: 11}[type(value)]
    head = bytes([kind, len(name) + 1]) + f"{name}\0".encode("utf-16-le")
    if kind == 8:
        return head + f"{value}\0".encode("utf-16-le")
    if kind != 11:
        return head + struct.pack({1: "?", 3: "<I", 6: "<d"}[kind], value)
    body = b"".join(_variant(*item) for item in value.items())
    size = struct.pack("<IQ", len(value), len(head) + 12 + len(body))
    return head + size + body + bytes(8 * len(value))


def nd2(path, pzyxc, microns, names):
    """One name for three components makes them the blue, green and red of a colour camera."""
    positions, depth, height, width, count = pzyxc.shape
    attributes = {
        "uiWidth": width, "uiWidthBytes": pzyxc.strides[2], "uiHeight": height, "uiComp": count,
        "uiBpcInMemory": 16, "uiBpcSignificant": 16, "uiSequenceCount": positions * depth,
    }  # fmt: skip
    stack = {"eType": 4, "uLoopPars": {"uiCount": depth, "dZStep": microns[0]}}
    points = {f"i{n}": {"dPosX": 10.0 * n} for n in range(positions)}
    loops = {"eType": 2, "uLoopPars": {"Points": points}, "ppNextLevelEx": {"i0": stack}}
    planes = {
        f"a{n}": {"sDescription": name, "uiColor": 255 << 8 * n, "uiCompCount": count // len(names)}
        | {"pFluorescentProbe": {"m_sName": name}}
        for n, name in enumerate(names)
    }
    image_file = {"bCalibrated": True, "dCalibration": microns[1]}
    image_file["sPicturePlanes"] = {"uiCount": len(names), "sPlaneNew": planes}
    chunks = {
        b"ND2 FILE SIGNATURE CHUNK NAME01!": b"Ver3.0".ljust(64, b"\0"),
        b"ImageAttributesLV!": _variant("SLxImageAttributes", attributes),
        b"ImageMetadataLV!": _variant("SLxExperiment", loops),
        b"ImageMetadataSeqLV|0!": _variant("SLxPictureMetadata", image_file),
    }
    for n, frame in enumerate(pzyxc.reshape(positions * depth, -1)):
        chunks[f"ImageDataSeq|{n}!".encode().ljust(4072, b"\0")] = bytes(8) + frame.tobytes()

    def chunk(name, data):
        return struct.pack("<IIQ", 0x0ABECEDA, len(name), len(data)) + name + data

    whole, table = b"", b""
    for name, data in chunks.items():
        table += name.rstrip(b"\0") + struct.pack("<QQ", len(whole), len(data))
        whole += chunk(name, data)
    table += b"ND2 CHUNK MAP SIGNATURE 0000001!" + struct.pack("<Q", len(whole))
    Path(path).write_bytes(whole + chunk(b"ND2 FILEMAP SIGNATURE NAME 0001!", table))


def ome_xml(pixels, inside="", *, uuid="", schema="2016-06"):
    return (
        f'<OME xmlns="http://www.openmicroscopy.org/Schemas/OME/{schema}" {uuid}>'
        + "".join(
            f'<Image ID="Image:{n}"><Pixels ID="Pixels:{n}" DimensionOrder="XYZCT" Type="uint16" '
            f'SizeC="1" SizeT="1" {pixels}>{each}</Pixels></Image>'
            for n, each in enumerate([inside] if isinstance(inside, str) else inside)
        )
        + "</OME>"
    )


def pointer(name, number):
    return (
        f'<OME xmlns="http://www.openmicroscopy.org/Schemas/OME/2016-06" UUID="urn:uuid:{number}">'
        f'<BinaryOnly MetadataFile="{name}" UUID="urn:uuid:0"/></OME>'
    )


def micro_manager(folder, pzyx):
    """A file for each position. The first describes them all, and the others point to it."""
    names = [f"a_MMStack_Pos{p}.ome.tif" for p in range(len(pzyx))]
    _, depth, height, width = pzyx.shape
    sizes = f'SizeX="{width}" SizeY="{height}" SizeZ="{depth}" PhysicalSizeZ="5"'
    inside = [
        f'<Channel ID="Channel:{p}:0" Name="DAPI"/><TiffData PlaneCount="{depth}">'
        f'<UUID FileName="{name}">urn:uuid:{p}</UUID></TiffData>'
        for p, name in enumerate(names)
    ]
    for p, name in enumerate(names):
        xml = pointer(names[0], p) if p else ome_xml(sizes, inside, uuid='UUID="urn:uuid:0"')
        tags = [(51123, "s", 0, '{"Position": 0}', False)]
        tifffile.imwrite(
            Path(folder, name), pzyx[p], description=xml, metadata=None, extratags=tags
        )
