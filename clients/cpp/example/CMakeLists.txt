# A program of its own, which finds the installed client. See docs/c.md.
cmake_minimum_required(VERSION 3.18)
project(conveyor LANGUAGES C CXX)

set(POLICY "" CACHE PATH "The folder that `fawac export c` wrote")
find_package(fawac REQUIRED)

add_executable(conveyor conveyor.cc "${POLICY}/fawac_policy.c")
target_include_directories(conveyor PRIVATE "${POLICY}")
target_link_libraries(conveyor PRIVATE fawac::client m)
