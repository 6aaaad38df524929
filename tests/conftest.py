import pytest

from earmark._policy import rounding


@pytest.fixture
def quick_rounding(monkeypatch):
    """For tests of the policy: the MIP solver's work on the list is slow, and is tested apart."""
    monkeypatch.setattr(rounding, "_MIP_ENTRIES", 0)
    monkeypatch.setattr(rounding, "_MIP_ENTRIES_TO_RESCUE", 0)
