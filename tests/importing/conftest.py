from importlib.util import find_spec

# pandapower cannot be installed on every version of Python that the testbed can.
if not find_spec("pandapower"):
    collect_ignore = [
        "test_as_built.py",
        "test_pandapower.py",
        "test_switching.py",
        "test_to_mpc.py",
    ]
