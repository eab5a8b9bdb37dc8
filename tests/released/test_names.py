import ast
import importlib
import os
import subprocess
import sys
from pathlib import Path
from unittest.mock import MagicMock

import pytest

ROS_MODULES = ["diagnostic_msgs", "diagnostic_msgs.msg", "rclpy"] + [
    f"rclpy.{name}" for name in ("clock", "duration", "executors", "qos", "signals", "subscription")
]

# Parts of the old log reader, which no package exported and no page named.
NEVER_OFFERED = {
    f"fawac.data.{name}"
    for name in ["csv_log", "assemble", "names", "arrow", "hdf5", "minari", "npz"]
}


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_every_packages_functions_and_classes_are_where_they_were(released, monkeypatch):
    for name in ROS_MODULES:  # Only so that the node's modules can be imported without ROS.
        monkeypatch.setitem(sys.modules, name, MagicMock())
    modules = {
        ".".join(file.relative_to(root).with_suffix("").parts).removesuffix(".__init__"): file
        for root in map(Path, released["PYTHONPATH"].split(os.pathsep))
        for file in root.rglob("*.py")
        if not {"migrations", "examples"} & set(file.relative_to(root).parts)
    }
    names = [
        (module, node.name)
        for module in modules.keys() - NEVER_OFFERED
        for node in ast.parse(modules[module].read_text()).body
        if isinstance(node, ast.FunctionDef | ast.ClassDef) and not node.name.startswith("_")
    ]
    assert {"Recipe", "Fleet"} <= {name for _, name in names}
    assert [each for each in names if not hasattr(importlib.import_module(each[0]), each[1])] == []


OLD_PROGRAM = """
from fawac.runtime import Runtime
from fawac_serving.acting.admission import Step
import fawac.bundle.runtime, fawac_serving.acting.decision
assert Runtime is fawac.bundle.runtime.Runtime and Step is fawac_serving.acting.decision.Step
"""


def test_an_old_path_warns_at_the_line_that_uses_it_and_names_the_new_one():
    done = subprocess.run([sys.executable, "-c", OLD_PROGRAM], capture_output=True, text=True)
    assert done.returncode == 0 and done.stderr.splitlines() == [
        "<string>:2: DeprecationWarning: fawac.runtime is deprecated. Use fawac.bundle.runtime.",
        "<string>:3: DeprecationWarning: Step is deprecated. "
        "Use fawac_serving.acting.decision.Step.",
    ]
