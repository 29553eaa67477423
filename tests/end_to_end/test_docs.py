"""Every example runs, and so does every code block of the README and the manual.

A comment `# about ...` on a line that starts with `print` is a claim. Its numbers must
be among those printed, in order, each within 3% or one unit of its last digit.
"""

import os
import pathlib
import re
import subprocess
import sys

import pytest

ROOT = pathlib.Path(__file__).parents[2]
BLOCK = r"^```python\n(.*?)^```"
CLAIM = r"^print\((.*)\)  # about (.*)$"
NUMBER = r"(?<![\w.])-?\d+\.?\d*(?:e[-+]?\d+)?"


def code_of(page):
    return "\n".join(re.findall(BLOCK, page.read_text("utf-8"), re.S | re.M))


each_page = pytest.mark.parametrize(
    "page",
    list(filter(code_of, [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))])),
    ids=lambda page: page.name,
)


def run(folder, *arguments):
    """An example exits with an error if its decision is wrong."""
    environment = os.environ | {"MPLBACKEND": "agg", "PYTHONPATH": str(ROOT)}
    return subprocess.check_output(
        [sys.executable, *arguments], cwd=folder, env=environment, text=True
    )


def holds(claim, printed):
    found = map(float, re.findall(NUMBER, printed))

    def appears(figure):
        unit = 10.0 ** -len(figure.partition(".")[2])
        reach = max(0.03 * abs(float(figure)), unit)
        return any(abs(number - float(figure)) <= reach for number in found)

    figures = re.findall(NUMBER, claim)
    return bool(figures) and all(map(appears, figures))


def test_the_rule_for_claims():
    printed = "{'S': Array(41.2, dtype=float32), 's': Array(-4.9e+01, dtype=float32)}"
    assert holds("S: 41.6, s: -48.7", printed)
    for wrong in ("-48.7 and 41.6", "48.7", "45", "32", "nothing"):
        assert not holds(wrong, printed)


@each_page
def test_no_figure_escapes_the_check(page):
    """In another comment, or in the paragraph that follows a block."""
    rest = re.sub(CLAIM, "", code_of(page), flags=re.M)
    assert not re.findall(r"# about.*|print.*#.*\d.*|#.*\d\.\d.*", rest)
    following = BLOCK + r"\s*(.*?)(?:\n\n|\Z)"
    for _, prose in re.findall(following, page.read_text("utf-8"), re.S | re.M):
        assert not re.search(r"\d\.\d|(about|near)\s+[-−]?\d", prose), prose


@pytest.mark.slow
@each_page
def test_the_code_of_a_page(page, tmp_path):
    code = code_of(page)
    marked = re.sub(CLAIM, r'print("<claim>", \1, "</claim>")', code, flags=re.M)
    (tmp_path / "page.py").write_text(marked, "utf-8")
    outputs = re.findall("<claim>(.*?)</claim>", run(tmp_path, "page.py"), re.S)
    for (_, claim), printed in zip(re.findall(CLAIM, code, re.M), outputs, strict=True):
        assert holds(claim, printed), f"about {claim}, but it prints\n{printed}"


@pytest.mark.slow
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
