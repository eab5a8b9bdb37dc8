# On Debian: apt-get install g++ pkg-config libgrpc++-dev protobuf-compiler-grpc
BUILD ?= build
PROTOS := ../../protos

$(BUILD)/controller: controller.cc $(PROTOS)/fawac/v1/policy.proto
	mkdir -p $(BUILD)
	protoc -I$(PROTOS) --cpp_out=$(BUILD) --grpc_out=$(BUILD) \
		--plugin=protoc-gen-grpc=$$(command -v grpc_cpp_plugin) fawac/v1/policy.proto
	$(CXX) -std=c++17 $(CXXFLAGS) -I$(BUILD) controller.cc $(BUILD)/fawac/v1/policy.pb.cc \
		$(BUILD)/fawac/v1/policy.grpc.pb.cc $$(pkg-config --cflags --libs grpc++ protobuf) -o $@
