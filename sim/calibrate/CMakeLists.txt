find_package(Eigen3 REQUIRED NO_MODULE)
find_package(nlohmann_json REQUIRED)

target_sources(attn2d_sim PRIVATE calibration.cpp measurements.cpp observations.cpp pattern_time.cpp
                                  robust_fit.cpp)
target_link_libraries(attn2d_sim PRIVATE $<BUILD_INTERFACE:Eigen3::Eigen>
                                         $<BUILD_INTERFACE:nlohmann_json::nlohmann_json>)
