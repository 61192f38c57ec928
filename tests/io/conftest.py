import pytest

from xstpca.io.stations import read_stations


@pytest.fixture
def read(tmp_path):
    def read(content, positions=None, name="table.csv", **options):
        path = tmp_path / name
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        if positions:
            options["positions"] = tmp_path / "sites.csv"
            options["positions"].write_text(positions, encoding="utf-8")
        return read_stations(path, **options)

    return read
