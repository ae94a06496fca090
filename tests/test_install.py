"""The package as users get it: outside the checkout, from a wheel and from a git URL."""

import shutil
import subprocess
import sys

import pytest

from tests.support import ROOT, ci_only


def call(*command, cwd):
    result = subprocess.run(list(map(str, command)), cwd=cwd, capture_output=True, text=True)
    assert result.returncode == 0, result.stdout + result.stderr
    return result.stdout


@ci_only("installs from the package index")
@pytest.mark.parametrize("source", ["wheel", "git"])
def test_the_installed_demo_runs(source, tmp_path, request):
    programs = tmp_path / "venv" / "bin"
    call(sys.executable, "-m", "venv", programs.parent, cwd=tmp_path)
    if source == "wheel":
        call(programs / "pip", "wheel", "--no-deps", ROOT, cwd=tmp_path)
    package = next(tmp_path.glob("*.whl")) if source == "wheel" else f"git+{ROOT.as_uri()}"
    call(programs / "pip", "install", "--no-compile", package, cwd=tmp_path)
    request.getfixturevalue("usual_ports")
    assert "total QoE" in call(programs / "edgealloc-sim", "demo", "--duration", 5, cwd=tmp_path).split("Summary")[1]
    assert list(programs.parent.glob("lib/*/site-packages/edgealloc/web/static/main.js"))
    shutil.rmtree(programs.parent)
