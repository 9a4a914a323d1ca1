import pytest

import jaxepi as je


@pytest.fixture
def read(tmp_path):
    """`read_data` on a file with the given text or bytes."""

    def write_and_read(content, **keywords):
        path = tmp_path / "data.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return je.read_data(path, **keywords)

    return write_and_read
