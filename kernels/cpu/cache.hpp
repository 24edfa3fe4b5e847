#pragma once

namespace attn2d::cpu {

inline constexpr int kCacheLineBytes = 64;

}  // namespace attn2d::cpu
