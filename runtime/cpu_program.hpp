#pragma once

namespace attn2d {

/// attn2drun's main() with the CPU back end alone. It runs registered algorithms too.
int run_cpu_program(int argc, const char* const* argv);

}  // namespace attn2d
