# On Debian: apt-get install cmake g++ libgrpc++-dev protobuf-compiler-grpc
cmake_minimum_required(VERSION 3.18)
project(fawac VERSION 0.3.0 LANGUAGES C CXX)

include(CMakePackageConfigHelpers)
include(GNUInstallDirs)
find_package(Threads REQUIRED)
find_package(Protobuf REQUIRED)
find_package(gRPC CONFIG REQUIRED)

set(protos "${PROJECT_SOURCE_DIR}/../../protos")
set(generated "${PROJECT_BINARY_DIR}/generated")
file(MAKE_DIRECTORY "${generated}")
foreach(name IN ITEMS policy on_robot)
  set(sources "${generated}/fawac/v1/${name}.pb.cc" "${generated}/fawac/v1/${name}.grpc.pb.cc")
  add_custom_command(
    OUTPUT ${sources}
    COMMAND protobuf::protoc -I "${protos}" "--cpp_out=${generated}" "--grpc_out=${generated}"
            "--plugin=protoc-gen-grpc=$<TARGET_FILE:gRPC::grpc_cpp_plugin>" "fawac/v1/${name}.proto"
    DEPENDS "${protos}/fawac/v1/${name}.proto")
  list(APPEND generated_sources ${sources})
endforeach()

set(own_sources src/assignment.cc src/client.cc src/connection.cc src/episode_reports.cc
                src/reporter.cc src/uplink.cc)
add_library(fawac_client STATIC ${own_sources} ${generated_sources})
add_library(fawac::client ALIAS fawac_client)
set_target_properties(fawac_client PROPERTIES EXPORT_NAME client POSITION_INDEPENDENT_CODE ON)
set_source_files_properties(${own_sources} PROPERTIES COMPILE_OPTIONS "-Wall;-Wextra")
target_compile_features(fawac_client PUBLIC cxx_std_17)
target_include_directories(
  fawac_client PUBLIC "$<BUILD_INTERFACE:${PROJECT_SOURCE_DIR}/include>"
                      "$<INSTALL_INTERFACE:${CMAKE_INSTALL_INCLUDEDIR}>")
target_include_directories(fawac_client SYSTEM PRIVATE "${generated}")
target_link_libraries(fawac_client PRIVATE gRPC::grpc++ protobuf::libprotobuf Threads::Threads)

add_executable(controller EXCLUDE_FROM_ALL controller.cc)
target_link_libraries(controller PRIVATE fawac::client)

set(config_folder "${CMAKE_INSTALL_LIBDIR}/cmake/fawac")
write_basic_package_version_file(fawacConfigVersion.cmake COMPATIBILITY AnyNewerVersion)
install(TARGETS fawac_client EXPORT fawacTargets)
install(DIRECTORY include/ TYPE INCLUDE)
install(EXPORT fawacTargets NAMESPACE fawac:: DESTINATION "${config_folder}")
install(FILES fawacConfig.cmake "${PROJECT_BINARY_DIR}/fawacConfigVersion.cmake"
        DESTINATION "${config_folder}")
