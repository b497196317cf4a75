"""The conda files say what pyproject.toml says, and the public surface is the documented one."""

import collections
import importlib
import re
import tomllib

import pytest
import yaml
from rattler_build import Stage0Recipe
from support import ROOT

import rapids_tron

PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
EXTRAS = PROJECT["optional-dependencies"]
PYTHON = "python" + PROJECT["requires-python"]


def conda_specs(requirements):
    """Conda's names have no CUDA suffix and no extras, and a yanked wheel is no concern of its."""
    shared = [text for text in requirements if not text.startswith("cuda-toolkit!=")]
    return {re.sub(r"-cu1\d|-cuda1\dx|\[.*\]| ", "", text) for text in shared}


def test_recipe_renders_and_is_in_step():
    (variant,) = Stage0Recipe.from_file(ROOT / "conda/recipes/rapids-tron/recipe.yaml").render()
    recipe = variant.recipe.to_dict()
    requirements = recipe["requirements"]
    assert recipe["package"] == {"name": PROJECT["name"], "version": rapids_tron.__version__}
    assert conda_specs(requirements["run"]) == conda_specs([PYTHON, *PROJECT["dependencies"]])
    assert conda_specs(requirements["run_constraints"]) == conda_specs(EXTRAS["cu13"])
    assert recipe["about"]["summary"] == PROJECT["description"]
    for script in PROJECT["scripts"].values():
        assert script in str(recipe["build"]["python"]["entry_points"])


@pytest.mark.parametrize("cuda", [12, 13])
def test_environment_is_in_step(cuda):
    listed = yaml.safe_load((ROOT / f"conda/environments/all_cuda-{cuda}.yaml").read_text())
    wanted = [*PROJECT["dependencies"], *EXTRAS[f"cu{cuda}"], *EXTRAS["dask"], *EXTRAS["plot"]]
    wanted += EXTRAS[f"dask-cu{cuda}"][1:]
    wanted += [PYTHON, "pip", f"cuda-version>={cuda},<{cuda + 1}"]
    assert set(listed["dependencies"]) == conda_specs(wanted)


def test_an_extra_has_each_gpu_package_that_the_notebooks_and_tests_import():
    sources = [*(ROOT / "examples").glob("*.ipynb"), ROOT / "tests/test_dask.py"]
    text = "".join(path.read_text() for path in sources)
    imported = set(re.findall(r"(?:from|import) (dask_cu\w+|cudf|cupy|cuml|rmm)\b", text))
    named = {spec.split(">")[0] for spec in conda_specs(EXTRAS["cu13"] + EXTRAS["dask-cu13"])}
    assert {name.replace("_", "-") for name in imported} <= named >= {"dask-cuda", "dask-cudf"}


def test_public_names_are_those_of_the_reference():
    reference = (ROOT / "docs/api.md").read_text()
    for name in rapids_tron.__all__:
        assert callable(getattr(rapids_tron, name))
        assert f"`{name}" in reference
    modules = {path.stem for path in (ROOT / "rapids_tron").iterdir() if path.name[0] != "_"}
    assert modules == {"dask", "linear_model", "plot", "py", "sklearn", "svm"}


@pytest.mark.parametrize("path", sorted((ROOT / "benchmarks").rglob("*.py")), ids=lambda p: p.stem)
def test_a_benchmark_imports(path):
    if path.stem in ("naive", "device"):
        pytest.importorskip("numba_cuda")
    assert importlib.import_module(".".join(path.relative_to(ROOT).with_suffix("").parts)).__doc__


def test_no_folder_of_the_source_has_over_16_files():
    folders = collections.Counter(path.parent for path in (ROOT / "rapids_tron").rglob("*.py"))
    assert max(folders.values()) <= 16, folders.most_common(1)
