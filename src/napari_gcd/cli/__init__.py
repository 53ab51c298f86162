"""The `napari-gcd` command. Its subcommands, flags and exit codes are public."""

import argparse
import functools
import importlib.metadata
import platform
import sys
from collections.abc import Sequence

from napari_gcd.cli import denoise, flags, gpu_check, reconstruct, running
from napari_gcd.kernels import devices


def main(argv: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(
        "napari-gcd", description="Edge-preserving denoising of images, and CT reconstruction."
    )
    parser.add_argument("--version", action="version", version=_version("napari-gcd"))
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    flags.add_denoise_parser(commands).set_defaults(
        command=functools.partial(running.run_interruptibly, denoise.run)
    )
    reconstruct.add_parser(commands).set_defaults(
        command=functools.partial(running.run_interruptibly, reconstruct.run)
    )
    view = commands.add_parser("view", help="open napari with the denoiser")
    view.add_argument(
        "files", nargs="*", metavar="FILE", help="images to open (default: a noisy sample volume)"
    )
    view.set_defaults(command=_view)
    commands.add_parser("info", help="say which device runs, and why").set_defaults(command=_info)
    check = commands.add_parser(
        "check-gpu", help="compare a GPU's results and speed with the CPU's"
    )
    check.add_argument("--device", default="cuda", help="cuda (default) or cuda:N")
    check.set_defaults(command=_check_gpu)
    arguments = parser.parse_args(argv)
    return int(arguments.command(arguments))


def _view(arguments: argparse.Namespace) -> int:
    try:
        import napari

        from napari_gcd.reader import read_layers

        viewer = napari.Viewer()
    except ImportError as error:
        print(f"napari-gcd: {error}. Install this package with its extra 'all'.", file=sys.stderr)
        return 1
    for name in arguments.files:
        try:
            for data, options, _ in read_layers(name):
                viewer.add_image(data, **options)
        except (OSError, ValueError, ImportError) as error:
            print(f"{name}: {error}", file=sys.stderr)
    if not arguments.files:
        viewer.open_sample("napari-gcd", "phantom")
    viewer.window.add_plugin_dock_widget("napari-gcd", "GCD denoiser")
    napari.run()
    return 0


def _info(_: argparse.Namespace) -> int:
    print(f"{_version('napari-gcd')} on Python {platform.python_version()}, {platform.platform()}")
    print(f"Device: {devices.select('auto')}")
    print("With:", ", ".join(map(_version, ("numpy", "llvmlite", "dask", "napari"))))
    return 0


def _check_gpu(arguments: argparse.Namespace) -> int:
    _info(arguments)
    return gpu_check.run(arguments)


def _version(name: str) -> str:
    """Return the package `name` with its installed version, as text to print."""
    try:
        return f"{name} {importlib.metadata.version(name)}"
    except importlib.metadata.PackageNotFoundError:
        return f"no {name}"
