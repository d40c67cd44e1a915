import subprocess
import sys

import numba

import lrcore.engine.compiled  # noqa: F401


def test_other_peoples_functions_still_compile(capsys):
    """One that was made from text belongs to no module."""
    for number in range(5):
        assert numba.njit(eval("lambda x: x + 1", {}))(number) == number + 1
    assert "lrcore" not in capsys.readouterr().err


KERNELS = """
from lrcore.engine.compiled import kernel
from sums.constants import OFFSET
from sums.steps import scaled

@kernel
def total(x):
    return scaled(x) + OFFSET
"""
STEPS = """
from lrcore.engine.compiled import inlined

@inlined
def scaled(x):
    return {} * x
"""


def test_a_cached_kernel_follows_what_it_borrows_from_other_files(tmp_path):
    (package := tmp_path / "sums").mkdir()
    (package / "kernels.py").write_text(KERNELS)
    code = "from sums.kernels import total; print(total(1), len(total.stats.cache_hits))"
    for factor, offset, loaded in (2, 10, 0), (2, 10, 1), (3, 10, 0), (3, 20, 0):
        (package / "steps.py").write_text(STEPS.format(factor))
        (package / "constants.py").write_text(f"OFFSET = {offset}")
        printed = subprocess.check_output([sys.executable, "-Bc", code], cwd=tmp_path, text=True)
        assert printed.split() == [str(factor + offset), str(loaded)]
