"""The gRPC front ends. They translate between messages and the `Service`, and decide nothing."""
