"""Imports point down the table of docs/architecture.md."""

import ast
import pathlib
import re

ROOT = pathlib.Path(__file__).parents[2]


def test_imports_point_down():
    table = (ROOT / "docs/architecture.md").read_text("utf-8").split("##")[0]
    order = re.findall(r"^\| `(_\w+)` \|", table, re.M)
    package = ROOT / "jaxmvd"
    assert set(order) == {x.parent.name for x in package.glob("_*/__init__.py")}
    upwards = []
    for rank, folder in enumerate(order):
        for file in (package / folder).rglob("*.py"):
            depth = len(file.relative_to(package).parts)
            for node in ast.walk(ast.parse(file.read_text("utf-8"))):
                if isinstance(node, ast.ImportFrom) and node.level == depth:
                    if (node.module or "").split(".")[0] not in order[rank:]:
                        upwards.append(f"{file.name} imports {node.module}")
    assert not upwards
