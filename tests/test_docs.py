import re
import runpy
import shlex
import shutil
import subprocess
import sys

import pytest
from typer.testing import CliRunner

from crmopt.cli.app import app
from crmopt.files.cases.case import read_case
from tests.helpers import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


def examples(language):
    """By page: each block's language and text."""
    pattern = re.compile(rf"```({language})\n(.*?)```", re.DOTALL)
    found = {str(page.relative_to(ROOT)): pattern.findall(page.read_text("utf-8")) for page in PAGES}
    return [pytest.param(blocks, id=name) for name, blocks in found.items() if blocks]


def run_command(line):
    """Those that install, or need a cluster or the peers, are left to their own tests."""
    words = [sys.executable if word == "python" else word for word in shlex.split(line, comments=True)]
    if words[0] == "crmopt" and "--scheduler" not in words:
        ended = CliRunner().invoke(app, words[1:], catch_exceptions=False)
        assert ended.exit_code == 0, ended.stderr
    elif "--python" in words:
        assert "failed" not in subprocess.run(words, check=True, capture_output=True, text=True).stdout


@pytest.mark.parametrize("blocks", examples("python|sh|toml"))
def test_examples_run_in_order(blocks, tmp_path, monkeypatch):
    for folder in ("scenarios", "models", "solvers"):
        shutil.copytree(ROOT / folder, tmp_path / folder)
    monkeypatch.chdir(tmp_path)
    names = {}
    for language, text in blocks:
        if file := re.match(r"# (\S+\.\w+)\n", text):
            (tmp_path / file[1]).write_text(text)
        elif language == "python":
            exec(text, names)
        elif language == "sh":
            for line in text.replace("\\\n", "").splitlines():
                run_command(line)


@pytest.mark.parametrize("blocks", examples("toml"))
def test_case_examples_are_valid(blocks, tmp_path):
    for _, block in blocks:
        (tmp_path / "case.toml").write_text(
            block if "\n[book]" in f"\n{block}" else f'[book]\npositions = "p.csv"\n{block}'
        )
        assert read_case(tmp_path / "case.toml").keys.book.positions.endswith(".csv")


def test_links_lead_somewhere():
    links = [page.parent / link for page in PAGES for link in re.findall(r"\]\(([^)#]+)", page.read_text("utf-8"))]
    assert [link for link in links if not link.exists()] == []


@pytest.mark.parametrize("script", sorted((ROOT / "docs/gallery").glob("*.py")), ids=lambda path: path.stem)
def test_the_gallery_runs(script, monkeypatch, capsys):
    monkeypatch.chdir(ROOT)
    runpy.run_path(str(script), run_name="__main__")
    assert re.search(r"\d", capsys.readouterr().out)
