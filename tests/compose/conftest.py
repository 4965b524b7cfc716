import pytest

AWKWARD_NAMES = [
    *("pv", "PV", "pv_1", "pv-1", "emulator", "operator", "secrets", "inverter-1", "inverter-2-pv"),
    *("on", "y", "No", "null", "007", "1e3", "0o7", "_1", "-", "--help", "x-a", "L" * 140),
]


@pytest.fixture(scope="session")
def awkward_names():
    return AWKWARD_NAMES


@pytest.fixture(scope="session")
def awkward(tmp_path_factory):
    """A scenario file whose names YAML, Docker or a command line might take for something else."""
    path = tmp_path_factory.mktemp("awkward") / "1e5.toml"
    rows = [f'[[inverters]]\nname = "{name}"\nbus = "hub"\n' for name in AWKWARD_NAMES]
    path.write_text(
        "# The user's own comment.\n"
        "[base]\npower_mva = 1\nvoltage_kv = 0.4\nfrequency_hz = 60\n"
        "[defaults]\neta = 0.002\nalpha = 0.01\nr_out_pu = 0.02\nx_out_pu = 0.2\n"
        '[[buses]]\nname = "hub"\n'
        + "".join(rows)
        + '[[inverters]]\nname = "mine"\nbus = "hub"\nexternal = true\n'
        + '[[generators]]\nname = "Diesel"\nbus = "hub"\n'
    )
    return path
