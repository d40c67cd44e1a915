from unittest import mock

import pytest

from workers.storage.patience import patiently, waiting_with


def test_the_interpreters_own_race_is_retried_and_no_other_system_error():
    race = SystemError("AST constructor recursion depth mismatch (before=75, after=72)")
    action = mock.Mock(side_effect=[race, "read", SystemError("bad argument")])
    with waiting_with(lambda left: None):
        assert patiently(action) == "read"
        with pytest.raises(SystemError, match="bad argument"):
            patiently(action)
