"""What has been released, and must go on working. Entries are added here, and never changed.

The files in `version1` and `version2` were written by those releases, and are never written again.
"""

import inspect
import json
import re
from pathlib import Path

import npe2
import numpy as np
import pytest
from reference import SIGMA, rmsd

import napari_gcd
from napari_gcd import cli, denoise, load_settings
from napari_gcd.files import formats, settings_io
from napari_gcd.model.settings import Settings

VERSION_1 = Path(__file__).with_name("version1")
PIXELS = dict(np.load(VERSION_1 / "pixels.npz"))
Y = PIXELS.pop("input")
VERSION_2 = Path(__file__).with_name("version2")
REFINED = dict(np.load(VERSION_2 / "pixels.npz"))

NAMES = "ConvergenceWarning Record cost denoise iterate load_settings save_settings"
POSITIONAL = {
    "denoise": ["image", "beta"],
    "iterate": ["image", "beta"],
    "cost": ["x", "image", "beta"],
    "load_settings": ["path"],
    "save_settings": ["path"],
}
OPTIONS = {
    "potential": "huber", "delta": None, "q": 1.2, "neighbors": None, "spacing": None,
    "distance_weighting": True, "axes": None, "channel_axis": None, "weights": None, "kappa": None,
    "bounds": None, "data_fit": "l2", "data_delta": None, "p": 1.5, "psf": None, "solver": "auto",
    "inner_iterations": 1, "momentum": True, "max_iterations": 5000, "tol": 0.01, "initial": None,
    "device": "auto",
}  # fmt: skip
CHOICES = {
    "potential": "huber fair hyperbola qgg quadratic tv tv-iso lq-iso",
    "data_fit": "l2 huber l1 lp",
    "solver": "auto gcd dual fad irn",
    "device": "auto cpu cuda cuda:1",
}
FLAGS = """-o --output --format --dtype --overwrite --series --layout --memory --scheduler
    --settings -q --quiet --beta --potential --delta --q --neighbors --spacing --distance-weighting
    --no-distance-weighting --axes --channel-axis --weights --kappa --bounds --data-fit --data-delta
    --p --psf --solver --inner-iterations --momentum --no-momentum --max-iterations --tol --initial
    --device"""


def exit_code(*words):
    try:
        return cli.main(list(map(str, words)))
    except SystemExit as stop:
        return stop.code


def test_names():
    assert set(NAMES.split()) <= set(napari_gcd.__all__) <= set(vars(napari_gcd))
    assert issubclass(napari_gcd.ConvergenceWarning, UserWarning)
    record = next(napari_gcd.iterate(Y, 1, delta=1))
    assert isinstance(record, napari_gcd.Record)
    assert (record.iteration, record.converged, record.image.shape) == (1, False, Y.shape)
    assert min(record.seconds, record.cost, record.gap) > 0


@pytest.mark.parametrize("name", POSITIONAL)
def test_arguments(name):
    parameters = inspect.signature(getattr(napari_gcd, name)).parameters
    assert list(parameters)[: len(POSITIONAL[name])] == POSITIONAL[name]
    if "image" in parameters:
        assert {option: parameters[option].default for option in OPTIONS} == OPTIONS
        assert name == "cost" or parameters["beta"].default is None


@pytest.mark.parametrize("option", CHOICES)
def test_choices(option, tmp_path):
    for value in CHOICES[option].split():
        napari_gcd.save_settings(tmp_path / "s.json", **{option: value})
        assert load_settings(tmp_path / "s.json")[option] == value


def test_commands_and_flags(capsys):
    assert exit_code("--version") == exit_code("info") == exit_code("view", "--help") == 0
    assert exit_code("denoise", "--help") == 0
    text = capsys.readouterr().out
    assert set(FLAGS.split()) <= set(re.findall(r"(?m)(?:^  |, )(--?[\w-]+)", text))
    assert all(word in text for word in ("tiff,zarr,nifti,mrc", "float32,source"))


def test_exit_codes(tmp_path, monkeypatch):
    np.save(tmp_path / "a.npy", Y[0])
    words = "denoise", tmp_path / "a.npy", "-o", tmp_path / "b.tif", "--beta", 1, "--delta", 1
    assert exit_code(*words) == 0
    assert exit_code(*words) == 1
    assert exit_code(*words, "--tol", -1) == exit_code(*words, "--no-such-flag") == 2

    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(formats, "read", interrupt)
    assert exit_code(*words) == 130


def test_the_plugins_names():
    offered = npe2.PluginManifest.from_distribution("napari-gcd").contributions
    assert offered.widgets[0].display_name == "GCD denoiser"
    assert {"cells", "phantom"} <= {sample.key for sample in offered.sample_data}


@pytest.mark.parametrize("name", PIXELS)
def test_settings_of_version_1_give_their_pixels(name):
    """Two solves may each be 1% of the noise off. An open strength is chosen anew."""
    allowed = 0.1 if name == "automatic" else 0.02
    result = denoise(Y, **load_settings(VERSION_1 / f"{name}.json"))
    assert rmsd(result, PIXELS[name]) < allowed * SIGMA


@pytest.mark.parametrize("suffix", ["ome.tif", "ome.zarr", "nii.gz", "mrc"])
def test_exports_of_version_1_are_repeated_by_their_provenance(suffix):
    image_file = formats.read(path := VERSION_1 / f"export.{suffix}")
    pixels = image_file.replace(data=image_file.data[:]).transposed_to("ZYX", "").data
    assert rmsd(denoise(Y, **load_settings(path)), pixels) < 0.02 * SIGMA


@pytest.mark.filterwarnings("ignore:These settings|.*which they do not hold")
@pytest.mark.parametrize("name", ["plane", "volume", "shifted", "weighted"])
def test_refinements_of_version_2_give_their_pixels(name):
    """They hold a hot pixel, padding, spots and saturation, which version 3 treats otherwise."""
    options = load_settings(VERSION_2 / f"{name}.json")
    y, weights = (
        (REFINED["plane"], REFINED["weights"]) if name == "weighted" else (REFINED[name], None)
    )
    result = denoise(y, **options, weights=weights)
    assert np.abs(result - REFINED[f"{name} result"]).max() < 0.002 * SIGMA


@pytest.mark.parametrize("suffix", ["ome.tif", "ome.zarr", "nii.gz", "mrc"])
def test_exports_of_version_2_are_repeated_by_their_provenance(suffix):
    image_file = formats.read(path := VERSION_2 / f"export.{suffix}")
    pixels = image_file.replace(data=image_file.data[:]).transposed_to("YX", "").data
    assert np.abs(denoise(REFINED["plane"], **load_settings(path)) - pixels).max() < 0.002 * SIGMA


def test_the_second_stages_options_and_flags(capsys):
    parameters = inspect.signature(denoise).parameters
    assert parameters["refine"].default is parameters["refinement"].default is None
    exit_code("denoise", "--help")
    assert {"--refine", "--no-refine", "--refinement"} <= set(
        re.findall(r"--[\w-]+", capsys.readouterr().out)
    )


@pytest.mark.parametrize("name", ["plane", "volume", "shifted"])
def test_a_refinement_of_version_2_is_saved_as_version_3_with_nothing_lost(name, tmp_path):
    stored = json.loads((VERSION_2 / f"{name}.json").read_text())
    options = load_settings(VERSION_2 / f"{name}.json")
    assert options["refinement"] == stored["settings"]["refinement"]
    napari_gcd.save_settings(tmp_path / "new.json", **options)
    again = load_settings(tmp_path / "new.json")
    assert again["refinement"][0]["passes"][1]["kind"] == "wiener"
    assert np.array_equal(denoise(REFINED[name], **again), denoise(REFINED[name], **options))
    # A batch knows its earlier outputs by a hash of this text.
    identity = settings_io.identity_document(Settings.of(again))
    assert json.dumps(identity) == json.dumps({key: stored[key] for key in identity})
