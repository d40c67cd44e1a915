"""A file is data, whatever its content claims to be."""

from unittest import mock

import pytest
from PIL import Image

from lrcore import InputError
from tests.workers.jobs.running import run_here


@pytest.mark.parametrize("source", ["frames/1.png", "frames"])
def test_postscript_named_like_an_image_is_not_run(tmp_path, source):
    (tmp_path / "frames").mkdir()
    Image.new("L", (8, 8)).save(tmp_path / "frames/1.png", "EPS")
    with (
        mock.patch("PIL.EpsImagePlugin.Ghostscript", side_effect=OSError) as interpreter,
        pytest.raises(InputError, match="cannot be read"),
    ):
        run_here(tmp_path / source, tmp_path / "out.zarr")
    interpreter.assert_not_called()
