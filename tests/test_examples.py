"""The examples, the notebooks and the Python in the manual all run."""

import doctest
import re
import runpy

import nbformat
import pytest
from nbclient import NotebookClient
from support import ROOT

import rapids_tron.dask
import rapids_tron.plot
import rapids_tron.sklearn

NOTEBOOKS = sorted((ROOT / "examples").glob("*.ipynb"))
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


def python_of(page, frames="pandas"):
    """Building a cuDF frame from lists takes a real GPU."""
    blocks = re.findall(r"^```python\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)
    return "\n".join(blocks).replace("import cudf", f"import {frames} as cudf")


def each(paths):
    return pytest.mark.parametrize("path", paths, ids=lambda path: path.name)


@each(sorted((ROOT / "examples").glob("*.py")))
def test_script(path, capsys):
    runpy.run_path(str(path))
    assert capsys.readouterr().out


@pytest.mark.slow
@each(
    [pytest.param(p, marks=[pytest.mark.gpu] * ("import rmm" in p.read_text())) for p in NOTEBOOKS]
)
def test_notebook_runs(path):
    notebook = nbformat.read(path, 4)
    NotebookClient(notebook, timeout=600, resources={"metadata": {"path": path.parent}}).execute()


@each(NOTEBOOKS)
def test_notebook_is_stored_with_its_outputs_and_no_path(path):
    cells = [cell for cell in nbformat.read(path, 4).cells if cell.cell_type == "code"]
    assert [cell.execution_count for cell in cells] == list(range(1, len(cells) + 1))
    outputs = [output for cell in cells for output in cell.outputs]
    plots = [output.get("data", {}).pop("image/png", None) for output in outputs]
    assert any(plots)
    assert "ran on" in str(outputs).lower()
    assert not re.search(r"site-packages|://|/(home|root|tmp|usr|Users|work)/", str(outputs))


PUBLIC = [
    getattr(module, name)
    for module in (rapids_tron, rapids_tron.dask, rapids_tron.plot, rapids_tron.sklearn)
    for name in module.__all__
]


@pytest.mark.numpy
@pytest.mark.filterwarnings("ignore::FutureWarning")
@pytest.mark.parametrize("item", PUBLIC, ids=lambda item: f"{item.__module__}.{item.__name__}")
def test_a_public_name_has_an_example_that_runs(item, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    example = doctest.DocTestParser().get_doctest(item.__doc__, {item.__name__: item}, "", "", 0)
    result = doctest.DocTestRunner().run(example)
    assert result.attempted > result.failed == 0


@each([page for page in PAGES if python_of(page)])
def test_python_in_the_manual(path, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    package = "rapids_tron._estimators"  # where the page on extending puts its file
    exec(
        compile(python_of(path), str(path), "exec"), {"__name__": "manual", "__package__": package}
    )


@pytest.mark.gpu
def test_the_manuals_new_loss_fits_on_the_device():
    names = {"__name__": "manual", "__package__": "rapids_tron._estimators"}
    exec(python_of(ROOT / "docs/internals/extending.md"), names)
    names["PseudoHuber"].is_cacheable = False  # it has no file here
    model = names["PseudoHuberRegressor"](C=1e6, backend="gpu").fit([[0], [1], [2]], [1, 3, 5])
    assert model.coef_ == pytest.approx([2], abs=1e-4)


@pytest.mark.real_gpu
def test_the_readme_in_cudf():
    exec(python_of(PAGES[0], frames="cudf"), names := {})
    assert names["model"].fit_report_.backend == "gpu"


@each(PAGES)
def test_links_in_the_manual(path):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", path.read_text()):
        page = path.parent / target if target else path
        assert page.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", page.read_text().lower(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", one).replace(" ", "-") for one in headings]
