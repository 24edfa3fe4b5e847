find_package(Python3 REQUIRED COMPONENTS Interpreter)
add_test(NAME layers.includes
         COMMAND Python3::Interpreter -B ${CMAKE_CURRENT_SOURCE_DIR}/test_layers.py --verbose)
set_tests_properties(layers.includes PROPERTIES LABELS layers)
