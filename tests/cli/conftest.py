import pytest

from rapids_tron._cli.main import main


@pytest.fixture
def cli(capsys, tmp_path, monkeypatch):
    """Runs a command in a scratch folder. Returns its output; or if it is to fail, its one line."""
    monkeypatch.chdir(tmp_path)

    def run(*words, fails=False):
        try:
            status = main([str(word) for word in words])
        except SystemExit as stop:
            status = stop.code
        out, err = capsys.readouterr()
        assert status == fails, err
        if fails:
            assert err.count("rapids-tron: error: ") == 1
            return err.splitlines()[-1]
        return out + err

    return run
