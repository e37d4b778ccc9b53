"""The docs' Python examples and the notebooks run as they stand."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

pytestmark = pytest.mark.slow
ROOT = Path(__file__).parents[2]
# A block after `<!-- needs: ... -->` wants a file or a cluster that the reader brings.
BLOCK = re.compile(r"(<!-- needs:[^>]*-->\s*)?^```python\n(.*?)^```", re.S | re.M)


def program(page):
    return "\n".join(code for needs, code in BLOCK.findall(page.read_text()) if not needs)


PAGES = [page for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))] if program(page)]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_page(page, tmp_path):
    (tmp_path / "example.py").write_text(program(page))
    environment = os.environ | {"MPLBACKEND": "Agg", "XDG_CACHE_HOME": str(tmp_path / "cache")}
    subprocess.run([sys.executable, "example.py"], cwd=tmp_path, env=environment, check=True)


@pytest.mark.parametrize("path", sorted(ROOT.glob("experiments/*.ipynb")), ids=lambda p: p.name)
def test_notebook(path, tmp_path, monkeypatch):
    import nbclient
    import nbformat

    monkeypatch.delenv("MPLBACKEND", raising=False)
    notebook = nbformat.read(path, as_version=4)
    nbclient.execute(notebook, cwd=str(tmp_path), timeout=600)
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert any("image/png" in output.get("data", {}) for output in outputs)
