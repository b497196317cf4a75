"""Runs scikit-learn's installed tests with `rapids_tron.sklearn` in place of its own classes.

    python tests/sklearn_suite/swap.py [pytest's arguments]

A test must pass, or stand in `exceptions.toml`. An entry there that excuses nothing is an error.
"""

import collections
import importlib
import os
import sys
import tempfile
import tomllib
from pathlib import Path

import pytest
from sklearn import linear_model, svm

import rapids_tron.sklearn as ours
from rapids_tron._compat.drop_in import DropIn

MODULES = ["sklearn.svm.tests.test_svm"] + [
    f"sklearn.linear_model.tests.test_{name}"
    for name in ("logistic", "base", "ridge", "coordinate_descent", "sparse_coordinate_descent")
]
HERE = Path(__file__).parent
EXCEPTIONS = {
    pattern: (kind, reason)
    for kind, reasons in tomllib.loads((HERE / "exceptions.toml").read_text()).items()
    for reason, patterns in reasons.items()
    for pattern in patterns
}
uses, counts, needed = [], collections.Counter(), set()


def swap():
    """Private modules lend their names only while the tests import them."""
    lent = {}
    for name in ours.__all__:
        package = svm if hasattr(svm, name) else linear_model
        theirs = getattr(package, name)
        lent[sys.modules[theirs.__module__], name] = theirs
        for module in (package, sys.modules[theirs.__module__]):
            setattr(module, name, getattr(ours, name))
    for name in MODULES:
        importlib.import_module(name)
    for (module, name), theirs in lent.items():
        setattr(module, name, theirs)


def pytest_sessionstart():
    fit = DropIn._fit_by_tron

    def counted(*arguments, **options):
        uses.append(True)
        return fit(*arguments, **options)

    DropIn._fit_by_tron = counted
    pytest.register_assert_rewrite(*MODULES)
    swap()


def matching(item):
    """An entry is a test's name, if need be after its file's; or the start of one of its cases."""
    file = item.module.__name__.rpartition(".")[2]
    names = item.originalname, f"{file}::{item.originalname}"
    return [p for p in EXCEPTIONS if p in names or ("[" in p and item.name.startswith(p))]


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item, call):
    report = yield
    if call.when == "call":
        patterns = matching(item) if report.failed else []
        if patterns:
            report.outcome, report.wasxfail = "skipped", EXCEPTIONS[patterns[0]][1]
        report.user_properties += [("patterns", patterns), ("is_ours", bool(uses or patterns))]
        uses.clear()
    return report


def pytest_runtest_logreport(report):
    if (found := dict(report.user_properties)).get("is_ours"):
        needed.update(patterns := found["patterns"])
        counts[EXCEPTIONS[patterns[0]][0] if patterns else report.outcome] += 1


def main(arguments):
    import swap as plugin  # the copy that pytest and its workers load

    os.environ["PYTHONPATH"] = os.pathsep.join([str(HERE), *sys.path])
    with tempfile.TemporaryDirectory() as folder:  # away from this project's settings
        os.chdir(folder)
        options = [
            "-q",
            "-p",
            "swap",
            "-p",
            "sklearn.conftest",
            "--noconftest",
            "--disable-warnings",
        ]
        status = pytest.main([*options, "--pyargs", *MODULES, *arguments])
    print(f"Of {plugin.counts.total()} tests that use our classes: {dict(plugin.counts)}")
    if "-k" not in arguments and (stale := set(EXCEPTIONS) - plugin.needed):
        return f"These exceptions are no longer needed: {sorted(stale)}"
    return status or not plugin.counts["passed"]


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
