#include <algorithm>

#include "attn2d/runtime/files/npy.hpp"
#include "fuzz.hpp"

/// The last row of any array that is accepted must lie within the input.
void attn2d::fuzz_one(std::string_view input) {
  const NpyArray array(input);
  Shape last_row = array.shape();
  if (last_row.empty() || std::count(last_row.begin(), last_row.end(), 0) > 0) return;
  std::vector<float> row(last_row.back());
  last_row.pop_back();
  for (std::int64_t& index : last_row) --index;
  array.read_row(last_row, row);
}
