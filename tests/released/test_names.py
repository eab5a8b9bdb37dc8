import ast
import importlib
import os
import sys
from pathlib import Path
from unittest.mock import MagicMock

ROS_MODULES = ["diagnostic_msgs", "diagnostic_msgs.msg", "rclpy"] + [
    f"rclpy.{name}" for name in ("clock", "duration", "executors", "qos", "signals", "subscription")
]

# Parts of the old log reader, which no package exported and no page named.
NEVER_OFFERED = {
    f"fawac.data.{name}"
    for name in ["csv_log", "assemble", "names", "arrow", "hdf5", "minari", "npz"]
}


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
