import pytest

import crmopt as cr


@pytest.fixture
def read(tmp_path):
    def read_texts(positions, options=None, **tables):
        paths = {}
        for role, text in {"positions": positions, **tables}.items():
            paths[role] = tmp_path / f"{role}.csv"
            paths[role].write_bytes(text if isinstance(text, bytes) else text.encode())
        return cr.read_book(**paths, **(options or {}))

    return read_texts
