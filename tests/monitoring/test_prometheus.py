import shutil
import subprocess
from pathlib import Path

import yaml

from tests.support import program

HERE = Path(__file__).parent


def promtool(*arguments):
    done = subprocess.run([program("promtool"), *arguments], capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr


def test_the_configuration_is_valid_and_bounds_the_history(tmp_path):
    shutil.copytree(HERE.parents[1] / "monitoring/prometheus", tmp_path, dirs_exist_ok=True)
    path = tmp_path / "prometheus.yml"
    configuration = yaml.safe_load(path.read_text())
    # The pinned Prometheus knows this key, and Debian's promtool does not.
    assert configuration["storage"]["tsdb"].pop("retention") == {"time": "7d", "size": "1GB"}
    path.write_text(yaml.safe_dump(configuration))
    promtool("check", "config", path)


def test_each_alert_fires_when_it_should():
    promtool("test", "rules", HERE / "alerts.test.yml")
