import pytest

from storage.store import Store


@pytest.fixture
def store(tmp_path):
    # With the characters that globs, SQL and partitioned paths give a meaning to.
    return Store.open(tmp_path / "site=1 [o'clock]", create=True)
