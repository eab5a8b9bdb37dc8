"""What the node does when its clock stops, and when it is told to stop."""

import os
import pty
import signal
import subprocess

from tests.ros.cart import ERROR, OK, TWIST, drives_at
from tests.support import eventually

# The tests may themselves run with signals ignored, which a child would inherit.
DEFAULT_SIGNALS = ("env", "--default-signal")


def test_a_simulated_clock_that_is_missing_or_stops_is_reported(ros, cart):
    ros("listen", "/cmd_vel", TWIST)
    node = ros.node(cart, "--ros-args", "-p", "use_sim_time:=true", stderr=subprocess.PIPE)
    for _ in range(2):  # It is repeated, though the node's clock stands still.
        ros.status(ERROR, "use_sim_time is set, but no time has come on /clock")
    ros("clock", "/clock")
    ros.status(OK, "feasible")

    ros("stop", "/clock")
    ros.status(ERROR, "use_sim_time is set, but /clock has stopped")
    ros.next("/cmd_vel", drives_at(0))
    node.terminate()
    assert "no time has come on /clock" in node.communicate(timeout=30)[1]


def test_the_fallback_is_sent_when_the_terminal_closes(ros, cart):
    ros("listen", "/cmd_vel", TWIST)
    window, terminal = pty.openpty()
    streams = dict.fromkeys(("stdin", "stdout", "stderr"), terminal)
    # As the leader of the terminal's session, it gets SIGHUP from the kernel.
    node = ros.node(cart, under=(*DEFAULT_SIGNALS, "setsid", "--ctty"), **streams)
    os.close(terminal)
    ros.next("/cmd_vel", drives_at(1))

    os.close(window)
    assert node.wait(30) == 0
    eventually(lambda: drives_at(0)(ros.heard["/cmd_vel"][-1]))


def test_under_nohup_it_outlives_sighup_and_sigquit_sends_the_fallback(ros, cart):
    ros("listen", "/cmd_vel", TWIST)
    node = ros.node(cart, under=(*DEFAULT_SIGNALS, "nohup"))
    ros.next("/cmd_vel", drives_at(1))
    node.send_signal(signal.SIGHUP)
    ros.settles("/cmd_vel", drives_at(1))

    node.send_signal(signal.SIGQUIT)
    assert node.wait(30) == 0
    eventually(lambda: drives_at(0)(ros.heard["/cmd_vel"][-1]))
