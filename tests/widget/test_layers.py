"""Each layer has its own choices and its own result, and a result knows when it is out of date."""

import numpy as np
import pytest
import tifffile
from reference import SIGMA, rmsd, scene

from napari_gcd import denoise
from napari_gcd.files import formats
from napari_gcd.widget.worker import preview

Y = scene((32, 36)).astype(np.float32)
MAX_RMSD = 0.02 * SIGMA


def recorded_settings(layer):
    return layer.metadata["napari-gcd"]["settings"]


def visible_layers(viewer):
    return [layer for layer in viewer.layers if layer.visible]


def test_each_layer_gets_its_own_choices_and_result_back(dock):
    mask = dock.viewer.add_labels(np.eye(32, 36, dtype=np.uint8))
    series = dock.open(scene((6, 32, 36)))
    dock.choose("axes", (1, 2))
    dock.choose("potential", "fair")
    dock.choose("kappa", (mask, False))
    for name, text in (("spacing", "2 1"), ("lo", "60"), ("beta", "3")):
        dock.type(name, text)
        dock.settle()
    first, pixels = dock.result, dock.result.data.copy()
    dock.open(Y)
    assert (dock.controls.lo.value, dock.controls.kappa.value) == ("", None)
    assert dock.export() is None
    dock.choose("potential", "tv")
    assert dock.result is not first and np.array_equal(first.data, pixels)

    dock.select(series)
    assert dock.result is first and first.name == f"{series.name} GCD"
    exported = dock.export()
    assert np.array_equal(exported.data, pixels)
    expected = {
        "beta": 3,
        "potential": "fair",
        "axes": [1, 2],
        "spacing": [2, 1],
        "bounds": [60, None],
    }
    assert recorded_settings(exported).items() >= expected.items()


def test_channels_show_together_and_flip_alone(dock):
    first, second = dock.viewer.add_image(np.stack([Y, 2 * Y]), channel_axis=0)
    dock.select(second)
    upper = dock.run()
    dock.select(first)
    lower = dock.run()
    assert visible_layers(dock.viewer) == [first, lower, upper]
    assert upper.blending == "additive"
    dock.select(upper)
    assert dock.controls.layer.value is second
    dock.press("flip")
    assert visible_layers(dock.viewer) == [first, lower, second]
    dock.press("flip")
    dock.viewer.layers.remove(upper)
    assert visible_layers(dock.viewer) == [first, lower, second]


@pytest.mark.parametrize(
    "change", ["strength", "data", "in place", "stroke", "undo", "no mask", "scale"]
)
def test_an_out_of_date_result_is_flagged_and_solved_again_for_export(dock, change):
    source, mask = dock.open(Y.copy()), dock.viewer.add_labels(np.zeros(Y.shape, np.uint8))
    dock.choose("kappa", (mask, False))
    mask.paint((8, 8), 1)
    dock.choose("live", False)
    before = dock.run().data.copy()
    assert "out of date" not in dock.result.name
    {
        "strength": lambda: dock.controls.beta.slider.setValue(-90),
        "data": lambda: setattr(source, "data", Y[::-1]),
        "in place": lambda: (np.add(source.data, 9, out=source.data), source.refresh()),
        "stroke": lambda: mask.paint((20, 20), 1),
        "undo": mask.undo,
        "no mask": lambda: dock.viewer.layers.remove(mask),
        "scale": lambda: setattr(source, "scale", (9, 1)),
    }[change]()
    dock.settle()
    assert dock.result.name.endswith("(out of date)") and "out of date" in dock.message
    exported = dock.export()
    kappa = mask.data == 0 if mask in dock.viewer.layers else None
    assert recorded_settings(exported)["beta"] == dock.controls.beta.value
    assert (
        rmsd(exported.data, denoise(source.data, kappa=kappa, **recorded_settings(exported)))
        < MAX_RMSD
    )
    assert rmsd(exported.data, before) > MAX_RMSD
    assert "out of date" not in dock.result.name


def test_a_change_that_napari_is_not_told_of_is_found_at_export(dock):
    source = dock.open(Y.copy())
    dock.run()
    source.data[:] += 500
    assert dock.export().data.min() > 500


def test_a_result_that_is_not_the_current_one_is_flagged_too(dock):
    source = dock.open(Y)
    result = dock.run()
    dock.open(Y.copy())
    source.data = Y + 1
    assert result.name.endswith("(out of date)")


def test_a_stopped_run_is_flagged_as_unfinished(dock):
    dock.open(Y)
    dock.run_for_ever()
    dock.press("stop")
    dock.settle()
    assert dock.result.name.endswith("(unfinished)")
    exported = dock.export()
    assert exported.name.endswith("(unfinished)") and recorded_settings(exported)["refine"] is False


def test_a_preview_of_a_large_layer_keeps_the_whole_result(dock, monkeypatch):
    monkeypatch.setattr(preview, "MAX_WHOLE_PIXELS", 1000)
    dock.open(scene((12, 24, 24)))
    dock.type("beta", "1")
    whole = dock.run()
    pixels = whole.data.copy()
    dock.type("beta", "2")
    dock.settle()
    assert "preview" in dock.result.name and "out of date" in whole.name
    dock.type("beta", "1")
    dock.settle()
    assert dock.result is whole and len(dock.viewer.layers) == 2
    assert np.array_equal(whole.data, pixels) and "out of date" not in whole.name


@pytest.mark.parametrize(("shape", "axes"), [((9, 20, 21), (1, 2)), ((2, 3, 2, 20, 21), (1, 3, 4))])
def test_smooth_switches_between_2d_and_3d(dock, shape, axes):
    dock.open(y := scene(shape))
    dock.choose("axes", axes)
    exported = dock.export()
    assert recorded_settings(exported)["axes"] == list(axes)
    assert rmsd(exported.data, denoise(y, **recorded_settings(exported))) < MAX_RMSD


@pytest.mark.parametrize("owner", ["layer", "sliders"])
def test_axes_are_called_and_treated_as_they_are_labelled(dock, owner):
    layer = dock.open(scene((9, 20, 21)))
    assert dock.controls.axes.current_choice == "The volume"
    (layer if owner == "layer" else dock.viewer.dims).axis_labels = ("t", "y", "x")
    dock.settle()
    assert dock.controller.request().settings.axes == (1, 2)
    assert dock.controls.axes.current_choice.endswith("using its neighbours in time")


def test_a_flip_shows_the_source_whatever_lies_over_it(dock):
    source, other = dock.open(Y), dock.open(Y + 1)
    dock.select(source)
    result = dock.run()
    dock.press("removed")
    dock.until(lambda: dock.controller.display.removed)
    dock.press("flip")
    assert visible_layers(dock.viewer) == [source]
    dock.press("flip")
    assert visible_layers(dock.viewer) == [source, other, result, dock.controller.display.removed]


def test_compare_belongs_to_its_layer_and_shows_the_noisy_image(dock):
    other, _ = dock.open(Y), dock.open(Y * 2)
    dock.press("compare")
    dock.settle()
    dialog = dock.widget.comparison
    assert dialog.noisy.text() == "Noisy" and dialog.isVisible()
    dock.viewer.layers.selection.active = other
    assert not dialog.isVisible()


def test_a_result_becomes_the_source_only_by_choice(dock):
    source = dock.open(Y)
    dock.run()
    exported = dock.export()
    dock.select(exported)
    assert dock.controls.layer.value is source
    dock.viewer.layers.remove(source)
    dock.settle()
    assert dock.widget.form.source is None and dock.controls.layer.value is None
    dock.choose("layer", exported)
    assert dock.widget.form.source.layer is exported


@pytest.mark.parametrize("then", ["come back", "delete it", "reopen"])
def test_a_channel_shows_once_whatever_became_of_its_export(dock, qtbot, then):
    other, source = dock.open(Y, blending="additive"), dock.open(Y, blending="additive")
    dock.run()
    exported = dock.export()
    if then == "come back":
        dock.select(other)
        dock.select(source)
        assert visible_layers(dock.viewer) == [other, exported]
        dock.run()
    elif then == "delete it":
        dock.viewer.layers.remove(exported)
    else:
        dock.run()
        dock.close()
        dock.__init__(dock.viewer, qtbot)
        dock.run()
    assert visible_layers(dock.viewer) == [other, dock.result]


def test_a_result_does_not_cover_the_next_source(dock):
    first, second = dock.open(Y), dock.open(Y + 1)
    dock.select(first)
    dock.run()
    dock.select(second)
    assert visible_layers(dock.viewer)[-1] is second


def test_a_source_may_lose_an_axis(dock):
    source = dock.open(scene((5, 20, 21)))
    dock.run()
    source.data = source.data.max(axis=0)
    assert rmsd(dock.run().data, denoise(source.data)) < MAX_RMSD
    assert len(dock.viewer.layers) == 2


def test_names_and_suffixes_survive_renaming(dock):
    source = dock.open(Y)
    result = dock.run()
    source.name = "cells"
    assert result.name == "cells GCD"
    dock.choose("live", False)
    dock.type("beta", "9")
    result.name = "mine"
    dock.type("beta", "8")
    assert result.name == "mine (out of date)"


def test_new_axis_labels_outdate_the_results_of_other_layers_too(dock):
    dock.open(scene((6, 20, 21)))
    result = dock.run()
    dock.open(scene((6, 20, 21)))
    dock.viewer.dims.axis_labels = ("t", "y", "x")
    assert result.name.endswith("(out of date)")


def test_compare_closes_when_its_pixels_change(dock):
    source = dock.open(Y)
    dock.press("compare")
    dock.settle()
    dock.type("beta", "3")
    assert dock.widget.comparison.isVisible()
    source.data = 10 * Y
    assert dock.widget.comparison is None


def test_an_exports_contrast_can_span_its_values(dock):
    dock.open(Y, contrast_limits=(90, 110))
    dock.run()
    exported = dock.export()
    lo, hi = exported.contrast_limits_range
    assert lo <= exported.data.min() and hi >= exported.data.max()
    assert list(exported.contrast_limits) == [90, 110]


@pytest.fixture
def write_imagej_stack(tmp_path):
    def write(axes, shape):
        metadata = {"axes": axes, "spacing": 0.15, "unit": "um"}
        y = scene(shape).astype(np.float32)
        tifffile.imwrite(tmp_path / "a.tif", y, imagej=True, resolution=(20, 20), metadata=metadata)
        return str(tmp_path / "a.tif"), y

    return write


def test_our_reader_brings_scale_units_and_channels(dock, write_imagej_stack):
    path, y = write_imagej_stack("ZCYX", (6, 2, 20, 21))
    layers = dock.viewer.open(path, plugin="napari-gcd")
    assert np.array_equal(np.stack([layer.data for layer in layers], axis=1), y)
    for layer in layers:
        assert np.allclose(layer.scale, (0.15, 0.05, 0.05)) and str(layer.units[0]) == "micrometer"
    dock.settle()
    assert dock.controls.spacing.value.split()[::2] == ["0.15", "0.05", "0.05"]


def test_a_spacing_that_napari_dropped_is_offered_and_saved(dock, write_imagej_stack, tmp_path):
    (layer,) = dock.viewer.open(write_imagej_stack("ZYX", (6, 20, 21))[0], plugin="napari")
    dock.settle()
    note = dock.controls.spacing_note
    assert not note.isHidden() and "0.15" in note.text()
    note.linkActivated.emit("#")
    dock.widget.exports.export_file(tmp_path / "b.ome.tif")
    dock.settle()
    saved = formats.read(tmp_path / "b.ome.tif")
    assert saved.provenance["settings"]["spacing"] == [0.15, 0.05, 0.05]
    assert saved.axis("Z").in_unit("micrometer").step == pytest.approx(0.15)
    assert note.isHidden() and list(layer.scale) == [1, 1, 1]
