import pytest

from earmark._rounding import assign as rounding


@pytest.fixture
def quick_rounding(monkeypatch):
    """For tests of the policy: the MIP solver's work on the list is slow, and is tested apart."""
    monkeypatch.setattr(rounding, "_MIP_ENTRIES", 0)
    monkeypatch.setattr(rounding, "_MIP_ENTRIES_TO_RESCUE", 0)


def pytest_make_parametrize_id(val, argname):
    """File contents stay out of test names: parallel workers must agree on those, and archives
    and workbooks hold the time at which they were written."""
    if isinstance(val, bytes) or (isinstance(val, str) and "\n" in val):
        return argname
