"""The examples, the notebooks and the Python in the manual all run."""

import re
import runpy

import nbformat
import pytest
from nbclient import NotebookClient
from support import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def python_of(page):
    return "\n".join(
        re.findall(r"^```python\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)
    )


def each(paths):
    return pytest.mark.parametrize("path", paths, ids=lambda path: path.name)


@each(sorted((ROOT / "examples").glob("*.py")))
def test_script(path, capsys):
    runpy.run_path(str(path))
    assert capsys.readouterr().out


@each(sorted((ROOT / "examples").glob("*.ipynb")))
def test_notebook(path, tmp_path):
    notebook = nbformat.read(path, 4)
    assert not any(cell.get("outputs") for cell in notebook.cells), "outputs hold machine paths"
    NotebookClient(notebook, timeout=300, resources={"metadata": {"path": tmp_path}}).execute()


@each([page for page in PAGES if python_of(page)])
def test_python_in_the_manual(path, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    exec(compile(python_of(path), str(path), "exec"), {"__name__": "manual"})


@each(PAGES)
def test_links_in_the_manual(path):
    for target in re.findall(r"\]\((?!http|#)([^)#]+)", path.read_text()):
        assert (path.parent / target).exists(), target
