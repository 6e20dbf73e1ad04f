import re
import subprocess
import sys
import tomllib

import crmopt as cr
from tests.helpers import ROOT


def test_every_exported_name_loads_and_is_documented():
    page = (ROOT / "docs/api.md").read_text("utf-8")
    assert [name for name in cr.__all__ if not re.search(rf"\b{name}\b", page)] == []
    assert all(getattr(cr, name).__name__ == name for name in cr.__all__)


def test_version_is_the_packages():
    assert cr.__version__ == tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["version"]


def test_the_command_starts_without_heavy_libraries():
    code = "import sys, crmopt.cli.app; print({'numpy', 'pandas', 'numba', 'pyomo'} & set(sys.modules))"
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout.strip() == "set()"
