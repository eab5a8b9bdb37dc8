"""A ROS 2 node that runs a policy by the map that trained it."""
