"""A step of the C export beside onnxruntime, and the export's size on small processors.

    micromamba create --prefix ORT -c conda-forge "onnxruntime-cpp=*=*cpu"
    python -m benchmarks.c_export ORT

The sizes need Debian's gcc-aarch64-linux-gnu and gcc-arm-none-eabi.
"""

import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from benchmarks.rig import HERE, wide_bundle
from fawac.bundle import SHIPPED_BUNDLES, Bundle, read_bundle
from fawac.bundle.runtime import INPUT, Outputs, Runtime, open_session
from fawac.c_export.export import c_sources, write_sources
from fawac.sim.environment import Simulator, environment_id
from fawac.sim.rollout import roll_out
from tests.c_builds import CROSS_COMPILERS, size_on

BUILDS = ("gcc -O2", "clang -O2", "gcc -O2 -march=native")
PYTHON_EPISODES = 100


def in_python(bundle: Bundle, seen: np.ndarray) -> float:
    session, names = open_session(bundle.graph), list(Outputs._fields)
    times = []
    for feed in [{INPUT: each[None]} for each in seen] * PYTHON_EPISODES:
        started = time.perf_counter()
        session.run(names, feed)
        times.append(time.perf_counter() - started)
    return 1e6 * float(np.median(times))


def compare(bundle: Bundle, folder: Path, seen: np.ndarray, onnxruntime: Path) -> None:
    def run(*command: object) -> str:
        return subprocess.check_output(list(map(str, command)), cwd=folder, text=True)

    seen.astype(np.float32).tofile(folder / "observations")
    headers = next(onnxruntime.rglob("onnxruntime_cxx_api.h")).parent
    run("g++", "-std=c++17", "-O2", "-I.", f"-I{headers}", "-c", HERE / "c_step.cc")
    libraries = onnxruntime / "lib"
    linking = [f"-L{libraries}", f"-Wl,-rpath,{libraries}", "-lonnxruntime"]
    for build in BUILDS:
        run(*build.split(), "-std=c99", "-c", "fawac_policy.c")
        run("g++", "c_step.o", "fawac_policy.o", *linking, "-o", "step")
        python = in_python(bundle, seen)
        said = run("./step", bundle.folder / "policy.onnx", "observations").split()
        step, tail, slowest, cpp, _, _, _, fixed_tail, _ = map(float, said)
        print(
            f"| {bundle.name} | `{build}` | {step:.1f} | {cpp:.1f} | {python:.1f} | "
            f"{tail:.1f} / {fixed_tail:.1f} | {slowest:.1f} |"
        )


def main(onnxruntime: Path, work: Path) -> None:
    bundles = [read_bundle(each) for each in (SHIPPED_BUNDLES[0], wide_bundle(work))]
    simulator = Simulator(environment_id(None, "BallCircle"))
    seen = roll_out(simulator, Runtime(bundles[0]).act, 0).steps.observations
    folders = {each.name: work / "c" / each.name for each in bundles}

    print("| graph | build | a step | onnxruntime, C++ | Python | p99.9 / fixed work | slowest |")
    print("| --- " * 7 + "|")
    for bundle in bundles:
        write_sources(c_sources(bundle), folders[bundle.name])
        compare(bundle, folders[bundle.name], seen, onnxruntime.absolute())

    print("\n| graph | processor | flash, KB | state, KB | stack, KB |\n" + "| --- " * 5 + "|")
    for name, folder in folders.items():
        for processor in CROSS_COMPILERS:
            sizes = " | ".join(f"{each / 1000:.1f}" for each in size_on(processor, folder))
            print(f"| {name} | {processor} | {sizes} |")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(sys.argv[1]), Path(scratch))
