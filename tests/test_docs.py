import re
import shutil

import pytest

from crmopt.files.case import read_case
from tests.helpers import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def examples(language):
    found = {page.name: re.findall(rf"```{language}\n(.*?)```", page.read_text("utf-8"), re.DOTALL) for page in PAGES}
    return [pytest.param(blocks, id=name) for name, blocks in found.items() if blocks]


@pytest.mark.parametrize("blocks", examples("python"))
def test_python_examples_run(blocks, tmp_path, monkeypatch, capsys):
    shutil.copytree(ROOT / "scenarios", tmp_path / "scenarios")
    monkeypatch.chdir(tmp_path)
    exec("\n".join(blocks), {})
    assert capsys.readouterr().out


@pytest.mark.parametrize("blocks", examples("toml"))
def test_case_examples_are_valid(blocks, tmp_path):
    for block in blocks:
        (tmp_path / "case.toml").write_text(
            block if block.startswith("[book]") else f'[book]\npositions = "p.csv"\n{block}'
        )
        assert read_case(tmp_path / "case.toml").keys.book.positions.endswith(".csv")


def test_links_lead_somewhere():
    links = [page.parent / link for page in PAGES for link in re.findall(r"\]\(([^)#]+)", page.read_text("utf-8"))]
    assert [link for link in links if not link.exists()] == []
