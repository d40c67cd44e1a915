import numba

import lrcore.engine.compiled  # noqa: F401


def test_other_peoples_functions_still_compile(capsys):
    """One that was made from text belongs to no module."""
    for number in range(5):
        assert numba.njit(eval("lambda x: x + 1", {}))(number) == number + 1
    assert "lrcore" not in capsys.readouterr().err
