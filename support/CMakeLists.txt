attn2d_library(support SOURCES files.cpp interrupts.cpp json.cpp machine.cpp names.cpp nesting.cpp
                       text.cpp units.cpp warnings.cpp
               PUBLIC fmt::fmt $<BUILD_INTERFACE:nlohmann_json::nlohmann_json>)
