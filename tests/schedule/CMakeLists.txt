attn2d_test(schedule
  SOURCES calls_test.cpp latent_test.cpp mask_test.cpp ordering_test.cpp packed_test.cpp
          probe_test.cpp rank_plan_test.cpp recurrent_test.cpp registry_test.cpp
          token_set_test.cpp traffic_test.cpp verifier_test.cpp
  LIBRARIES attn2d::schedule)
