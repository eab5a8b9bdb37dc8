# Builds controller.cc, and the library under it, by way of CMake.
BUILD ?= build

.PHONY: controller
controller:
	cmake -S . -B $(BUILD)
	cmake --build $(BUILD) --target controller
