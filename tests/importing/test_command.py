import resource

import pytest

from dvoc import InputError, load_scenario
from dvoc.importing.files import import_file, write_scenario
from tests.importing import small
from tests.importing.reference import CASES
from tests.support import run_dvoc


def test_the_scenario_runs_as_written(tmp_path):
    output = tmp_path / "feeder.toml"
    done = run_dvoc("import", CASES / "case33bw.m", "-o", output, "--frequency", 60)
    assert "0.91309 pu, at bus18" in done.stdout
    assert "open lines: bus21-bus8" in done.stdout
    assert "# - branches out of service are open lines" in output.read_text()
    assert not done.stderr
    assert "60.0000" in run_dvoc("simulate", output, "--duration", 0.1).stdout


def test_a_failed_import_leaves_the_output_as_it_was(tmp_path):
    output = tmp_path / "grid.toml"
    output.write_text("mine")
    source = small.saved(tmp_path, small.text() + "system('touch made')")
    assert "line 20" in run_dvoc("import", source, "-o", output, status=2, cwd=tmp_path).stderr

    def fill_disk():
        resource.setrlimit(resource.RLIMIT_FSIZE, (300, 300))

    source = small.saved(tmp_path)
    done = run_dvoc("import", source, "-o", output, status=1, preexec_fn=fill_disk)
    assert "cannot write" in done.stderr
    assert output.read_text() == "mine"
    assert set(tmp_path.iterdir()) == {source, output}


def test_bad_usage(tmp_path):
    source = small.saved(tmp_path)
    assert "also uses it" in run_dvoc("import", source, "-o", source, status=2).stderr
    done = run_dvoc("import", source, "-o", tmp_path / "x.toml", "--frequency", "nan", status=2)
    assert "frequency: must be" in done.stderr
    assert source.read_text() == small.text()


@pytest.mark.parametrize(
    ("name", "reason"),
    [("no.m", "No such file"), ("no.mat", "No such file"), ("grid.raw", "not a MATPOWER case")],
)
def test_a_file_that_cannot_be_read(name, reason, tmp_path):
    with pytest.raises(InputError, match=f"{name}: .*{reason}"):
        import_file(tmp_path / name)


def test_an_odd_name_and_a_linked_private_output(tmp_path):
    source = small.saved(tmp_path).rename(tmp_path / 'my "grid"\n(1).M')
    target, link = tmp_path / "target.toml", tmp_path / "link.toml"
    target.touch(0o600)
    link.symlink_to(target)
    write_scenario(import_file(source), link)
    assert load_scenario(target).name == "my-grid-1"
    assert link.is_symlink()
    assert target.stat().st_mode & 0o777 == 0o600
