#pragma once

#include <cstdint>
#include <functional>
#include <string_view>

namespace attn2d {

/// Reads whole numbers, bare or in the brackets that JSON, Python, NumPy and PyTorch print, and
/// calls `end_list` after each innermost list. Throws InputError; the caller adds where it stood.
void scan_lists(std::string_view text, const std::function<void(std::int64_t)>& add,
                const std::function<void()>& end_list);

}  // namespace attn2d
