"""Every example, and every code block of the README and the manual, runs."""

import os
import pathlib
import re
import subprocess
import sys

import pytest

ROOT = pathlib.Path(__file__).parents[2]
pytestmark = pytest.mark.slow


def code_of(page):
    return "\n".join(
        re.findall(r"^```python\n(.*?)^```", page.read_text("utf-8"), re.S | re.M)
    )


def run(folder, *arguments):
    """An example exits with an error if its decision is wrong."""
    environment = os.environ | {"MPLBACKEND": "agg", "PYTHONPATH": str(ROOT)}
    subprocess.run(
        [sys.executable, *arguments], cwd=folder, env=environment, check=True
    )


@pytest.mark.parametrize(
    "page",
    list(filter(code_of, [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))])),
    ids=lambda page: page.name,
)
def test_the_code_of_a_page(page, tmp_path):
    (tmp_path / "page.py").write_text(code_of(page), "utf-8")
    run(tmp_path, "page.py")


@pytest.mark.parametrize(
    "name",
    [
        x.stem
        for x in sorted(ROOT.glob("examples/*.py"))
        if "__main__" in x.read_text("utf-8")
    ],
)
def test_an_example(name, tmp_path):
    options = ["--figure", "figure.png"] if name in ("inventory", "ruin") else []
    run(tmp_path, "-m", f"examples.{name}", *options)
    assert (tmp_path / "figure.png").exists() == bool(options)
