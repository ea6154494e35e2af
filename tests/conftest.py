import gc
import sys
from types import SimpleNamespace

import pytest
from hypothesis import HealthCheck, settings
from support import ROOT, scenario

import tlqg_pyomo as tlqg
from tlqg_pyomo.cli.main import main

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.fixture
def cli(capsys, tmp_path, monkeypatch):
    """Runs `tlqg` in this process, in an empty folder."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        with pytest.raises(SystemExit) as ending:
            main([str(argument) for argument in arguments])
        out, err = capsys.readouterr()
        return SimpleNamespace(code=ending.value.code, out=out, err=err)

    return run


@pytest.fixture(scope="session")
def youbot_plan():
    return tlqg.plan(scenario())


@pytest.fixture
def reference(monkeypatch):
    """The reference cases and their independent checker, where they lie beside the project."""
    folder = ROOT.parent / "shared"
    if not (folder / "referee").is_dir():
        pytest.skip("the reference cases are not here")
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.syspath_prepend(folder / "referee")
    return folder


@pytest.fixture
def pounce():
    pytest.importorskip("pounce")
    from tlqg_pyomo.solvers.executables import locate
    from tlqg_pyomo.solvers.table import SOLVERS

    return locate(SOLVERS["pounce"])


def pytest_configure(config):
    """Leave out the slow tests, unless the command line selects tests by a path, -k or -m."""
    named_a_path = config.args_source == pytest.Config.ArgsSource.ARGS
    if not (named_a_path or config.option.keyword or config.option.markexpr):
        config.option.markexpr = "not slow"


def pytest_collection_finish():
    """Pyomo's models set off many collections, and each would rescan all that has been imported."""
    gc.freeze()
    gc.set_threshold(50_000)
