"""The command for a borrowed card must not fail there. Its problems are tiny here."""

import functools
import os
import re

import pytest

from benchmarks import gpu
from benchmarks.support import questions

pytestmark = pytest.mark.gpu


def test_its_problems_and_questions_run(capsys, monkeypatch):
    monkeypatch.setattr(gpu, "PEERS", {})
    gpu.main("table", "profile", "naive", size=0.001)
    brief = functools.partial(questions.rescore, max_iter=1, c_pos=1, c_neg=1, repeats=1)
    monkeypatch.setattr(questions, "rescore", brief)
    questions.time_rescoring(6000)
    report = capsys.readouterr().out
    *_, device_gap, _, host_gap, _ = re.search(r"\| table .*", report)[0].split("|")
    assert max(float(device_gap), float(host_gap)) < 1e-5
    assert "function calls" in report
    assert abs(float(re.search(r"Its gap is (\S+)\.\n", report)[1])) < 1e-5
    assert "6,000 matches take" in report


def test_other_programs_are_cut_off_in_time(tmp_path, monkeypatch):
    (tmp_path / "ncu").write_text('#!/bin/sh\necho "$@"\nexec sleep 60\n')
    (tmp_path / "ncu").chmod(0o755)
    monkeypatch.setenv("PATH", str(tmp_path), prepend=os.pathsep)
    report = questions.counters(1)
    assert "--clock-control none" in report
    assert report.endswith("It ran out of time.")
