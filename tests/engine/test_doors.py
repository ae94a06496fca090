"""The engine's own list of the ways in, against the code."""

import ast
import inspect
import re

from edgealloc.engine import engine
from tests.support import ROOT

LISTED = set(re.findall(r"`(\w+)`", engine.__doc__))
ONLY_READ = {"topics.assignment", "topics.parts", "journal.payload", "fleet.file_edits"}


def test_each_public_method_is_listed():
    assert {name for name, _ in inspect.getmembers(engine.Engine, inspect.isfunction) if name[0] != "_"} <= LISTED


def test_the_service_calls_or_sets_nothing_else():
    used = set()
    for path in (ROOT / "daemon/edgealloc/service").rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Call) or isinstance(getattr(node, "ctx", None), ast.Store):
                used.update(re.findall(r"^(?:\w+\.)*_?engine\.([\w.]+)$", ast.unparse(getattr(node, "func", node))))
    assert "handle" in used
    assert {name for name in used if name.partition(".")[0] not in LISTED} <= ONLY_READ
