cmake_minimum_required(VERSION 3.18)
project(drivers LANGUAGES C CXX)
find_package(fawac REQUIRED)
add_compile_options(-Wall -Wextra -Wpedantic -Wshadow -Wconversion -Werror)

add_executable(remote remote.cc)
target_link_libraries(remote PRIVATE fawac::client)

foreach(policy IN ITEMS a named)
  add_executable(on_robot_${policy} on_robot.cc "${EXPORTS}/${policy}/fawac_policy.c")
  target_include_directories(on_robot_${policy} PRIVATE "${EXPORTS}/${policy}")
  target_link_libraries(on_robot_${policy} PRIVATE fawac::client m)
  target_compile_definitions(on_robot_${policy} PRIVATE FAWAC_LONGEST_RUN=1000)
endforeach()
