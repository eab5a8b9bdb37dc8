import ast
import importlib
import os
from pathlib import Path


def test_the_training_packages_functions_and_classes_are_where_they_were(released):
    training = Path(released["PYTHONPATH"].split(os.pathsep)[1])
    names = [
        (".".join(file.relative_to(training).with_suffix("").parts), node.name)
        for file in training.rglob("*.py")
        for node in ast.parse(file.read_text()).body
        if isinstance(node, ast.FunctionDef | ast.ClassDef) and not node.name.startswith("_")
    ]
    assert ("fawac_training.weights", "Recipe") in names
    assert [each for each in names if not hasattr(importlib.import_module(each[0]), each[1])] == []
