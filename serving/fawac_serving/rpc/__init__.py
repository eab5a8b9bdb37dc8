"""The gRPC front ends: thin skins over the decision."""
