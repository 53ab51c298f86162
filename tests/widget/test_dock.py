"""The dock, driven as a user drives it, with the real worker."""

import csv
import gc
import threading
import time
import weakref

import dask.array as da
import numpy as np
import pytest
from qtpy.QtWidgets import QApplication
from reference import SIGMA, rmsd, scene
from scipy import ndimage

from napari_gcd import Optics, cost, denoise, load_settings
from napari_gcd.engine.run import Run
from napari_gcd.kernels import cpu
from napari_gcd.model import regions
from napari_gcd.reader import OPTICS_KEY
from napari_gcd.samples import cells
from napari_gcd.widget.panels.tooltips import TOOLTIPS
from napari_gcd.widget.worker import preview

Y = scene((40, 50)).astype(np.float32)
MAX_RMSD = 0.02 * SIGMA


def dock_options(dock):
    """Return the options of `denoise` that the dock chose, as its controls show them."""
    return {name: getattr(dock.controls, name).value for name in ("beta", "delta", "refine")}


@pytest.mark.parametrize("sample", ["cells", "phantom"])
def test_a_sample_gets_cleaner_with_one_click(dock, sample):
    clean, noisy = dock.viewer.open_sample("napari-gcd", sample)
    before = noisy.data.copy()
    result = dock.run()
    assert rmsd(result.data, clean.data) < 0.4 * rmsd(before, clean.data)
    assert np.array_equal(noisy.data, before)
    assert dock.viewer.layers.selection.active is noisy
    assert dock.message.startswith("Converged")
    assert dock.widget.status.device.text().startswith("Runs on")
    assert dock.points[-1].cost < dock.points[0].cost


def test_the_iterates_come_first_and_then_the_refined_image(dock, monkeypatch):
    y = np.random.default_rng(0).poisson(cells()[1][:128, :128]).astype(np.float32)
    dock.viewer.add_image(y)
    refined, refine = threading.Event(), cpu.wiener_filter
    dock.settle()
    assert dock.controls.refine.value
    monkeypatch.setattr(cpu, "wiener_filter", lambda *a: (refined.wait(), refine(*a))[1])
    dock.press("run")
    try:
        dock.until(lambda: dock.message == "Refining…" and dock.result)
        assert np.array_equal(
            dock.result.data, denoise(y, **dock_options(dock) | {"refine": False})
        )
    finally:
        refined.set()
    dock.settle()
    assert "Refined" in dock.message and len(dock.points) > 1
    assert np.array_equal(dock.export().data, denoise(y))
    dock.controls.beta.slider.setValue(100)  # ten times as strong
    dock.settle()
    assert rmsd(dock.result.data, denoise(y)) > 0.5
    assert rmsd(dock.result.data, denoise(y, **dock_options(dock))) < 0.03
    dock.controls.refine.value = False
    dock.settle()
    assert dock.export().metadata["napari-gcd"]["settings"]["refine"] is False
    assert rmsd(dock.result.data, denoise(y, **dock_options(dock))) < 0.06


def test_lone_pixels_are_repaired_and_counted_until_the_user_says_no(dock):
    y = Y.copy()
    y[9, 9] = y[30, 20] = 3000
    dock.viewer.add_image(y)
    assert dock.run().data.max() < Y.max() and "Repaired 2 pixels" in dock.message
    recorded = dock.export().metadata["napari-gcd"]["run"]
    assert recorded["repaired"] == [2] and recorded["noise"][0]["residual"]["passed"]
    dock.controls.repair.value = False
    dock.settle()
    assert dock.result.data[9, 9] == 3000 and "Repaired" not in dock.message


def test_the_result_lies_over_the_source_and_follows_it(dock):
    placement = {"scale": (2, -1, 500), "translate": (3, 4, 5), "rotate": 20, "shear": (0.1, 0, 0)}
    source = dock.viewer.add_image(
        scene((8, 20, 3)),
        rgb=False,
        colormap="green",
        contrast_limits=(10, 200),
        units=("um", "um", "nm"),
        axis_labels=("z", "y", "x"),
        affine=np.diag([1, 2, 2, 1.0]),
        **placement,
    )
    result = dock.run()
    source.translate, source.contrast_limits = (9, 9, 9), (20, 100)
    assert np.allclose(result.data_to_world((1, 2, 3)), source.data_to_world((1, 2, 3)))
    assert (result.colormap.name, result.contrast_limits) == ("green", [20, 100])
    assert (result.units, result.axis_labels, result.rgb) == (source.units, ("z", "y", "x"), False)


def test_spacing_comes_from_scale_and_units_and_can_be_switched_off(dock):
    y = scene((8, 20, 21))
    dock.viewer.add_image(y, scale=(0.3, 100, -100), units=("um", "nm", "nm"))
    assert rmsd(dock.run().data, denoise(y, spacing=(3, 1, 1), **dock_options(dock))) < MAX_RMSD
    dock.type("spacing", "1 1 1")
    dock.settle()
    assert rmsd(dock.result.data, denoise(y, **dock_options(dock))) < MAX_RMSD


def test_live_changes_and_export(dock):
    dock.viewer.add_image(Y)
    dock.settle()
    dock.type("beta", "1e-6")
    dock.settle()
    assert rmsd(dock.result.data, Y) < MAX_RMSD
    for position in range(0, 200, 10):
        dock.controls.beta.slider.setValue(position)
    dock.type("beta", "2,5")
    dock.settle()
    exported = dock.export()
    exported_pixels = exported.data.copy()
    provenance = exported.metadata["napari-gcd"]
    assert (provenance["settings"]["beta"], provenance["run"]["converged"]) == (2.5, True)
    assert rmsd(exported_pixels, denoise(Y, **provenance["settings"])) < MAX_RMSD
    dock.type("beta", "0.1")
    dock.settle()
    assert np.array_equal(exported.data, exported_pixels)
    assert len(dock.viewer.layers) == 3
    dock.type("beta", "much")
    assert "must be a positive number" in dock.message
    assert dock.controls.beta.value == 0.1


def test_pause_resume_change_and_stop(dock):
    dock.viewer.add_image(Y)
    dock.run_for_ever()
    dock.press("pause")
    dock.settle()
    paused_iteration = dock.export().metadata["napari-gcd"]["run"]["iterations"]
    dock.qtbot.wait(50)
    assert dock.export().metadata["napari-gcd"]["run"]["iterations"] == paused_iteration
    for name in ("run", "pause", "run"):
        dock.press(name)
    dock.until(lambda: dock.points[-1].iteration > paused_iteration + 100)
    settled_cost, old_points = dock.points[-1].cost, dock.points
    dock.controls.inner_iterations.value = 2
    dock.until(lambda: dock.points and dock.points is not old_points)
    assert dock.points[0].cost == pytest.approx(settled_cost, rel=1e-5)  # a warm start
    dock.press("stop")
    dock.settle()
    assert dock.message.startswith("Stopped after")
    assert cost(dock.result.data, Y, **dock_options(dock)) == pytest.approx(settled_cost, rel=1e-5)


@pytest.mark.parametrize("what", ["dock", "source", "result"])
def test_closing_or_deleting_mid_run_stops_and_frees(dock, what):
    source = dock.viewer.add_image(Y)
    dock.run_for_ever()
    run = weakref.ref(dock.controller.worker._session._run)
    if what == "dock":
        dock.close()
    else:
        dock.viewer.layers.remove(source if what == "source" else dock.result)
    dock.until(lambda: not any(t.name == "napari-gcd-worker" for t in threading.enumerate()))
    gc.collect()
    assert run() is None
    if what == "result":
        dock.settle()
        dock.type("tol", "0.01")
        assert dock.run() in dock.viewer.layers


def test_an_error_is_shown_and_the_dock_goes_on(dock, monkeypatch):
    dock.viewer.add_image(Y)
    dock.settle()

    def fail(*_):
        raise RuntimeError("it broke")

    with monkeypatch.context() as patch:
        patch.setattr(Run, "step", fail)
        dock.run()
    assert dock.message == "RuntimeError: it broke"
    dock.type("lo", "9")
    dock.type("hi", "1")
    assert "bounds are crossed" in dock.message
    dock.type("hi", "100")
    assert dock.run().data.max() == 100


def test_nothing_is_computed_on_the_gui_thread(dock, monkeypatch):
    threads, sweep = set(), cpu.gcd_sweeps
    monkeypatch.setattr(
        cpu, "gcd_sweeps", lambda *a: (threads.add(threading.get_ident()), sweep(*a))
    )
    dock.viewer.add_image(Y)
    dock.controls.device.value = "cpu"
    dock.run()
    assert threads and threading.get_ident() not in threads


def test_the_dock_follows_the_active_layer_and_remembers_its_strength(dock):
    first, second = dock.viewer.add_image(Y), dock.viewer.add_image(Y * 100)
    dock.settle()
    assert dock.controls.layer.value is second
    dock.type("beta", "7")
    dock.settle()
    dock.viewer.layers.selection.active = first
    assert rmsd(dock.run().data, denoise(Y)) < MAX_RMSD < 0.5 * SIGMA < rmsd(denoise(Y), Y)
    dock.viewer.layers.selection.active = second
    assert dock.controls.beta.value == 7


def test_colour_keeps_its_alpha(dock, rng):
    rgba = scene((30, 31, 4)).astype(np.uint8)
    dock.viewer.add_image(rgba, rgb=True)
    result = dock.run()
    assert result.rgb
    assert np.array_equal(result.data[..., 3], rgba[..., 3])
    assert (
        rmsd(result.data[..., :3], denoise(rgba[..., :3], joint_axis=2, **dock_options(dock)))
        < MAX_RMSD
    )


@pytest.mark.parametrize("kind", ["dask", "multiscale", "time"])
def test_other_kinds_of_layer(dock, kind):
    y = scene((6, 32, 32))
    data = {"dask": da.from_array(y, chunks=9), "multiscale": [y, y[:, ::2, ::2]], "time": y}[kind]
    dock.viewer.add_image(data, axis_labels=("t" if kind == "time" else "z", "y", "x"))
    result, axes = dock.run(), (1, 2) if kind == "time" else (0, 1, 2)
    assert dock.controls.axes.current_choice.startswith(
        "Each frame" if kind == "time" else "The volume"
    )
    options = dock_options(dock) | {"joint_axis": 0 if kind == "time" else None}
    assert rmsd(result.data, denoise(y, axes=axes, **options)) < MAX_RMSD


def test_a_time_lapse_is_one_plain_choice_and_its_preview_follows_the_slider(dock, monkeypatch):
    monkeypatch.setattr(preview, "MAX_WHOLE_PIXELS", 1000)
    clean = np.repeat(scene((40, 40), sigma=0)[None], 20, axis=0)
    y = clean + np.random.default_rng(0).normal(0, 20, clean.shape)
    dock.open(y, axis_labels=("t", "y", "x"), scale=(100, 0.3, 0.3), units=("ms", "um", "um"))
    dock.viewer.dims.set_current_step(0, 10)
    assert dock.controls.axes.current_choice == "Each frame, using its neighbours in time"
    assert dock.controller.request().settings.spacing == (0.3, 0.3)
    errors = []
    for position in (-100, 0):
        dock.controls.beta.slider.setValue(position)
        dock.settle()
        shown = dock.controller.display.frame.request.shown
        errors.append(rmsd(dock.result.data, clean[shown]))
    assert errors[1] < errors[0] / 2 and errors[1] < 0.6 * rmsd(denoise(y[10]), clean[10])
    dock.run()
    assert "no longer independent" in dock.message
    dock.choose("axes", (1, 2))
    assert dock.controls.axes.current_choice == "Each frame alone"
    assert dock.controller.request().settings.joint_axis is None


def test_time_smoothed_as_space_compares_no_seconds_with_microns(dock):
    dock.open(
        scene((6, 20, 20)),
        axis_labels=("t", "y", "x"),
        scale=(100, 0.3, 0.3),
        units=("ms", "um", "um"),
    )
    dock.controller.form.select_axes((0, 1, 2), None)
    dock.settle()
    settings = dock.controller.request().settings
    assert (settings.axes, settings.joint_axis, settings.spacing) == ((0, 1, 2), None, (0.3,) * 3)


def test_blurred_shows_the_files_optics_and_the_psf(dock, tmp_path):
    y = np.random.default_rng(0).poisson(scene((40, 40), sigma=0))
    metadata = {OPTICS_KEY: [{"na": 1.3, "wavelength": 0.52, "immersion": 1.518}]}
    dock.open(y, scale=(80, 80), units=("nm", "nm"), metadata=metadata)
    dock.choose("problem", "Blurred")
    assert (dock.controls.na.value, dock.controls.wavelength.value) == ("1.3", "0.52")
    expected = denoise(y, psf=Optics(1.3, 0.52), spacing=(0.08, 0.08))
    assert rmsd(dock.run().data, expected) < MAX_RMSD and "deconvolved" in dock.message
    assert dock.points[-1].cost <= dock.points[0].cost
    dock.controls.show_psf.native.click()
    dock.settle()
    (psf,) = (layer for layer in dock.viewer.layers if layer.name.endswith("PSF"))
    assert psf.data.sum() == pytest.approx(1) and tuple(psf.scale) == (80, 80)
    dock.widget.exports.save_settings(saved := tmp_path / "optics.json")
    dock.choose("mode", "confocal")
    assert "type it under Pinhole" in dock.message
    dock.widget.exports.load_settings(saved)
    dock.settle()
    settings = dock.controller.request().settings
    assert (settings.psf.option, settings.spacing) == (Optics(1.3, 0.52), (0.08, 0.08))


def test_a_layer_of_beads_becomes_the_psf(dock, rng):
    clean = scene((40, 40), sigma=0)
    y = rng.poisson(10 * ndimage.gaussian_filter(clean, 2)) / 10
    rows, columns = np.mgrid[:61, :61]
    bead = rng.poisson(100 + 2000 * np.exp(-((rows - 24) ** 2 + (columns - 35) ** 2) / 32))
    layer = dock.open(bead, scale=(50, 50), units=("nm", "nm"))
    dock.open(y, scale=(0.1, 0.1), units=("um", "um"))
    dock.choose("problem", "Blurred")
    dock.choose("psf", layer)
    assert rmsd(dock.run().data, clean) < 0.85 * rmsd(y, clean)
    assert "centred 1 bead, resampled" in dock.message


def test_a_large_layer_is_previewed_where_the_user_looks(dock, monkeypatch):
    monkeypatch.setattr(preview, "MAX_WHOLE_PIXELS", 1000)
    y = scene((50, 24, 24)).astype(np.float32)
    source = dock.viewer.add_image(y, scale=(2, 1, 1), translate=(5, 6, 7))
    dock.settle()
    dock.type("beta", "0.3")
    whole = denoise(y, spacing=(2, 1, 1), **dock_options(dock))
    for z in (10, 40):
        dock.viewer.dims.set_point(0, 5 + 2 * z)
        dock.until(lambda z=z: dock.result and dock.result.translate[0] == 5 + 2 * z)
        dock.settle()
        shown = dock.controller.display.frame.request.shown
        assert shown[0] == slice(z, z + 1)
        assert np.allclose(
            dock.result.data_to_world((0, 0, 0)), source.data_to_world(regions.corner_of(shown))
        )
        assert rmsd(dock.result.data, whole[shown]) < 2 * MAX_RMSD
    assert "preview" in dock.result.name
    assert "only a preview" in dock.widget.exports.to_layer.toolTip()
    assert not dock.widget.exports.to_layer.isEnabled()
    dock.viewer.dims.ndisplay = 3
    assert rmsd(dock.run().data, whole) < MAX_RMSD
    assert "preview" not in dock.result.name
    assert dock.export().data.shape == y.shape


def test_a_painted_mask_fills_in(dock):
    y = Y.copy()
    y[5:8, 5:8] = 250
    source = dock.viewer.add_image(y)
    mask = dock.viewer.add_labels(np.zeros(y.shape, np.uint8))
    dock.settle()
    dock.controls.weights.value = (mask, False)
    dock.settle()
    assert dock.result.data[6, 6] > 200
    mask.events.paint.connect(lambda: time.sleep(0.2), position="last")  # a slow write
    mask.data_setitem(np.nonzero(y == 250), 3)
    dock.qtbot.wait(1)
    dock.settle()
    assert dock.result.data[6, 6] < 70
    dock.widget.exports.copy_python()
    names = {"viewer": dock.viewer}
    exec(QApplication.clipboard().text(), names)
    assert rmsd(names["result"], dock.result.data) < MAX_RMSD
    assert dock.controls.layer.value is source


def test_psnr_flip_removed_compare_and_the_saved_curve(dock, tmp_path):
    clean = dock.viewer.add_image(scene(Y.shape, sigma=0))
    dock.viewer.add_image(Y)
    dock.controls.reference.value = clean
    result = dock.run()
    assert dock.points[-1].psnr == pytest.approx(
        20 * np.log10(np.ptp(clean.data) / rmsd(result.data, clean.data))
    )
    dock.press("flip")
    assert not result.visible
    dock.press("removed")
    dock.until(lambda: dock.controller.display.removed)
    assert np.allclose(dock.controller.display.removed.data, Y - result.data)

    beta = dock.controls.beta.value
    dock.settle()
    dock.press("compare")
    dock.settle()
    dock.widget.comparison.buttons[4].click()
    dock.widget.curves.measure.value = "gap"
    dock.run()
    assert dock.controls.beta.value == pytest.approx(4 * beta, rel=0.01)
    dock.widget.exports.save_curve(tmp_path / "curve.csv")
    with (tmp_path / "curve.csv").open() as file:
        rows = list(csv.DictReader(file))
    assert len({row["run"] for row in rows}) > 1
    assert float(rows[-1]["gap"]) == dock.points[-1].gap


def test_settings_go_to_a_file_and_come_back(dock, tmp_path):
    path = tmp_path / "settings.json"
    dock.viewer.add_image(Y, scale=(2, 1))
    dock.controls.potential.value, dock.controls.diagonals.value = "qgg", True
    dock.type("lo", "55.5")
    first = dock.run().data.copy()
    dock.widget.exports.save_settings(path)
    assert rmsd(denoise(Y, **load_settings(path)), first) < MAX_RMSD
    dock.viewer.add_image(Y.copy())
    dock.controls.potential.value, dock.controls.diagonals.value = "fair", False
    dock.widget.exports.load_settings(path)
    dock.settle()
    assert rmsd(dock.result.data, first) < MAX_RMSD


def test_every_control_explains_itself(dock):
    for name in TOOLTIPS:
        assert len(dock.controls.native(name).toolTip()) > 20
    assert "there is no image" in dock.widget.run.native.toolTip()
    dock.controls.potential.value = "tv"
    for name, reason in (("delta", "no edge size"), ("inner_iterations", "only GCD")):
        assert not dock.controls.native(name).isEnabled()
        assert reason in dock.controls.native(name).toolTip()
    dock.controls.solver.value = "gcd"
    assert dock.controls.inner_iterations.isEnabled()


def test_the_result_stands_in_for_an_additive_channel_and_its_export_is_additive(dock):
    source = dock.viewer.add_image(scene((30, 31)), blending="additive", colormap="green")
    assert (dock.run().blending, dock.result.colormap.name) == ("additive", "green")
    assert not source.visible
    assert dock.export().blending == source.blending == "additive"


def test_a_bad_value_typed_mid_run_stops_it_and_stays_on_show(dock):
    dock.viewer.add_image(scene((30, 31)))
    dock.run_for_ever()
    dock.type("lo", "low")
    dock.settle()
    assert "Lowest value must be a number" in dock.message
    assert dock.export() is None and "out of date" in dock.result.name
    dock.type("lo", "")
    assert np.isfinite(dock.export().data).all()


def test_neither_an_export_nor_a_flip_hides_the_next_change(dock):
    source = dock.viewer.add_image(scene((30, 31)))
    dock.run()
    dock.press("flip")
    exported = dock.export()
    assert (exported.visible, dock.result.visible) == (True, False)
    dock.type("beta", "9")
    dock.settle()
    assert [layer for layer in dock.viewer.layers if layer.visible] == [source, dock.result]
