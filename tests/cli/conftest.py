import json

import pytest
from typer.testing import CliRunner

from crmopt.cli.app import app
from crmopt.files.example import example_files
from tests.helpers import migration_tables


@pytest.fixture
def run():
    def invoke(*arguments, status=0):
        result = CliRunner().invoke(app, [str(argument) for argument in arguments], catch_exceptions=False)
        assert result.exit_code == status, result.stderr
        result.json = json.loads(result.stdout) if "--json" in arguments else None
        return result

    return invoke


@pytest.fixture
def case(tmp_path):
    for name, table in migration_tables(60).items():
        table.to_csv(tmp_path / f"{name}.csv")
    (tmp_path / "case.toml").write_text(example_files()["case.toml"])
    return tmp_path / "case.toml"
