import re
import subprocess
from types import SimpleNamespace

import pytest
from support import ROOT

from rapids_tron._cli import check
from rapids_tron._cli.diagnostics import exercises
from rapids_tron._device.runtime import probe

TWO = exercises.CHECKED[:2]


@pytest.mark.slow
@pytest.mark.gpu
def test_every_kernel_is_compared_with_the_host(cli, monkeypatch):
    from rapids_tron._device.runtime.channel import Channel

    launch, launched = Channel.launch, set()

    def recorded(channel, kernel, *arguments):
        launched.add(kernel.function.__name__)
        launch(channel, kernel, *arguments)

    monkeypatch.setattr(Channel, "launch", recorded)
    report = cli("check")
    for heading in ("Packages:", "GPU:", "Driver:", "RMM resource:", "Problems found: 0"):
        assert heading in report
    assert report.count("ok, within") == len(exercises.CHECKED)
    assert report.count("% of a plain copy") == 6
    assert re.search(r"\d µs a launch, and -?\d+ µs a wait", report)
    texts = (path.read_text() for path in (ROOT / "rapids_tron").rglob("*.py"))
    sources = "".join(text for text in texts if "from numba import cuda" in text)
    found = re.findall(r"@[\w.]*kernel\ndef (\w+)|return (?:\w+\.)?[kK]ernel\((\w+)", sources)
    assert launched == {decorated or made for decorated, made in found}


def test_it_says_why_there_is_no_gpu(cli, monkeypatch):
    monkeypatch.setattr(probe, "status", lambda: probe.Status(False, "there is none"))
    monkeypatch.setattr(check, "CHECKED", TWO)
    report = cli("check")
    assert "GPU: not in use, because there is none" in report
    assert report.count("ok on the host") == 2


@pytest.fixture
def wrong_at_first(monkeypatch):
    """The device's scores of the first exercise are 2% out."""
    run = exercises.Exercise.run

    def spoilt(exercise, on_device):
        results = run(exercise, on_device)
        results["decision_function"] *= 1.02 if on_device and exercise == TWO[0] else 1
        return results

    monkeypatch.setattr(exercises.Exercise, "run", spoilt)
    monkeypatch.setattr(check, "CHECKED", TWO)
    monkeypatch.setattr(check.bandwidth, "PASSES", ())


@pytest.mark.gpu
@pytest.mark.usefixtures("wrong_at_first")
def test_one_failure_does_not_hide_the_rest(monkeypatch, capsys):
    monkeypatch.setattr(check, "_driver", lambda: 1 / 0)
    assert check.run(None) == 1
    pattern = "Driver: FAILED.*RMM.*FAILED.*decision_function differs.*ok, within.*found: 2"
    assert re.search(pattern, capsys.readouterr().out, re.DOTALL)


@pytest.mark.gpu
@pytest.mark.usefixtures("wrong_at_first")
def test_after_a_fault_that_ends_the_context_a_new_process_goes_on(monkeypatch, capsys):
    def lost(array):
        raise RuntimeError("CUDA_ERROR_ILLEGAL_ADDRESS")

    def in_this_process(command):
        with pytest.raises(SystemExit) as stop:
            exec(command[-1])
        print("from the new process")
        return subprocess.CompletedProcess(command, stop.value.code)

    monkeypatch.setattr(check, "host_array", lost)
    # Not the module's own `run`, which the emulator needs for a kernel that it has not yet seen.
    monkeypatch.setattr(check, "subprocess", SimpleNamespace(run=in_this_process))
    assert check.run_from(0) == 1
    assert re.search(
        "FAILED.*\n.*ok, within.*\ncodes.*ok\nfrom the new process\n$", capsys.readouterr().out
    )
