"""Makes the console's process give way to the server's."""

import ctypes
import os
import platform
import struct

NICENESS = 10
SLICE_NANOSECONDS = 10_000_000  # The usual one is at most 3 ms.
SCHED_SETATTR = {"x86_64": 314, "aarch64": 274}  # Python has no function for this system call.


def give_way() -> None:
    """Lower this thread's priority, and that of the threads and processes that it starts.

    Niceness bounds their share of a busy core, but a thread that wakes still waits for the end of
    their time slice. Since Linux 6.12, it does not wait for one whose slice is longer than its own.
    SCHED_IDLE would do that too, but would starve /healthz on a busy machine.
    """
    niceness = os.nice(NICENESS)
    if number := SCHED_SETATTR.get(platform.machine()):
        # A sched_attr: its size, policy, flags, niceness, priority, slice, deadline and period.
        fields = (48, os.SCHED_OTHER, 0, niceness, 0, SLICE_NANOSECONDS, 0, 0)
        # If that is refused, as in some containers, the niceness has to do.
        ctypes.CDLL(None).syscall(number, 0, struct.pack("IIQiIQQQ", *fields), 0)
