import subprocess

import pytest

from tests.support import ROOT, program


def test_the_cpp_controller_gets_the_same_answers(mirror, tmp_path):
    for name in ("g++", "protoc", "grpc_cpp_plugin", "pkg-config"):
        program(name)
    subprocess.run([program("make"), "-sC", ROOT / "clients/cpp", f"BUILD={tmp_path}"], check=True)
    command = [tmp_path / "controller", mirror.address, "b"]
    done = subprocess.run(command, input="0 1 0\n1 9 0\n5\n", capture_output=True, text=True)
    assert list(map(float, done.stdout.split())) == pytest.approx([1, 1, 2, 0, 9, 1])
    assert done.returncode == 2 and "shape [3]" in done.stderr
