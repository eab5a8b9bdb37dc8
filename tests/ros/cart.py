"""A cart with a Twist for its action, for tests of the node as a whole."""

OK, WARN, ERROR = range(3)
NUMBER, FLAG, TWIST = "std_msgs/Float64", "std_msgs/Bool", "geometry_msgs/Twist"
MAP = """
observation = ["/x.data", "/v.data", "/n.data"]
action = ["/cmd_vel.linear.x"]
reward = "`cmd_vel.linear.x`"
cost = "0"
terminal = "/stop.data"
stale_seconds."*" = inf
"""
MANIFEST = {
    "observation_names": ["/x.data", "/v.data", "/n.data"],
    "action_names": ["/cmd_vel.linear.x"],
    "step_seconds": 0.1,
    "episode_steps": 9999,
}


def drives_at(speed):
    return lambda message: message["linear"]["x"] == speed
