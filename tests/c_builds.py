"""Builds a C export strictly, and for other processors."""

import subprocess
from typing import NamedTuple

from tests.support import program

STRICT = "-Wall -Wextra -Wpedantic -Wshadow -Wconversion -Wdouble-promotion -Wvla -Werror"
CROSS_COMPILERS = {
    "aarch64": ("aarch64-linux-gnu-", ""),
    "Cortex-M4F": ("arm-none-eabi-", "-mcpu=cortex-m4 -mthumb -mfloat-abi=hard -mfpu=fpv4-sp-d16"),
}


class Size(NamedTuple):
    """In bytes, without libm. The stack is that of all the export's functions together."""

    flash: int
    state: int
    stack: int


def size_on(processor, folder):
    prefix, flags = CROSS_COMPILERS[processor]

    def sections(name):
        options = f"-std=c99 -O2 -fno-pic -fstack-usage {STRICT} {flags}".split()
        subprocess.run(
            [program(f"{prefix}gcc"), *options, "-c", f"{name}.c"], cwd=folder, check=True
        )
        said = subprocess.check_output([program(f"{prefix}size"), f"{name}.o"], cwd=folder)
        return [int(each) for each in said.splitlines()[1].split()[:3]]

    flash, data, zeroed = sections("fawac_policy")
    assert data == zeroed == 0, "it has a global variable"
    (folder / "state.c").write_text('#include "fawac_policy.h"\nfawac_state state = {0};\n')
    frames = [line.split("\t") for line in (folder / "fawac_policy.su").read_text().splitlines()]
    assert all(kind == "static" for _, _, kind in frames), "a stack frame has no fixed size"
    return Size(flash, sections("state")[2], sum(int(size) for _, size, _ in frames))
