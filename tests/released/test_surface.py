"""Whatever a release offered is still offered. A surface file here is never changed."""

import subprocess
import sys
from pathlib import Path

import pytest

import lrcore
from tests.released.surface import surface

RELEASES = sorted(Path(__file__).parent.glob("surface-*.txt"))


@pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.stem)
def test_names_parameters_flags_and_routes(release, service):
    released = set(release.read_text().splitlines())
    assert len(released) > 300
    assert sorted(released - surface(service.url)) == []


@pytest.mark.parametrize("module", ["lrcore", "service"])
def test_the_command_runs_as_a_module(module):
    said = subprocess.check_output([sys.executable, "-m", module, "--version"], text=True)
    assert said == f"lrcore {lrcore.__version__}\n"


def test_imports_that_compose_files_and_copied_examples_make():
    from distributed.preloading import _import_module

    from lrcore.blocks import Array  # noqa: F401
    from lrcore.vision.scenes import lit_sphere, moving_scene  # noqa: F401
    from service.cli import main  # noqa: F401

    assert _import_module("workers.execution").workers.jobs.on_cluster.compute_there
