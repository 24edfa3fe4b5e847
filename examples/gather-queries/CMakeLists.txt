cmake_minimum_required(VERSION 3.22)
project(gather_queries LANGUAGES CXX)

find_package(attn2d 0.1 REQUIRED COMPONENTS schedule sim runtime)

add_library(gather_queries STATIC gather_queries.cpp)
target_link_libraries(gather_queries PUBLIC attn2d::schedule)

add_executable(study study.cpp)
target_link_libraries(study PRIVATE gather_queries attn2d::sim)

add_executable(my2dsim my2dsim.cpp)
target_link_libraries(my2dsim PRIVATE gather_queries attn2d::sim)

add_executable(my2drun my2drun.cpp)
target_link_libraries(my2drun PRIVATE gather_queries attn2d::runtime)
