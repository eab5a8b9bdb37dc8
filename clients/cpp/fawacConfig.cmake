include(CMakeFindDependencyMacro)
enable_language(C) # gRPC's own search for OpenSSL and zlib needs it.
find_dependency(Threads)
find_dependency(Protobuf)
find_dependency(gRPC CONFIG)
include("${CMAKE_CURRENT_LIST_DIR}/fawacTargets.cmake")
