#pragma once

#include <cstdint>
#include <string>
#include <string_view>
#include <vector>

// Quantities as people type and read them. A parser allows spaces around the number and the unit,
// returns a finite value that is not negative, and otherwise throws an InputError that quotes the
// text; the caller adds where it stood.
namespace attn2d {

/// A whole number. K, M and G, in either case, are powers of 1024: "128k" is 131,072.
std::int64_t parse_count(std::string_view text);
/// The trimmed items of "4,8" or "[4, 8]". A comma may also be meant to group digits: "131,072" is
/// refused for its leading zero, and "32,768", being a power of two, gets a warning.
std::vector<std::string> parse_list(std::string_view text);
/// "80GB" is decimal and "80 GiB" binary; a bare number is bytes. "80gb" is refused as ambiguous.
double parse_bytes(std::string_view text);
/// "400Gbps", "40 Gb/s" and "25 Gbit/s" are bits; "50 GB/s" and "1 GiB/s" are bytes.
double parse_bytes_per_s(std::string_view text);
/// With a unit from ns to h, as in "25us" or "1.5 ms".
double parse_seconds(std::string_view text);
/// "312 TFLOP/s" or "312TFLOPS".
double parse_flops_per_s(std::string_view text);

/// Exact: "128K" for 131,072, and "1000" for 1,000. parse_count reads it back.
std::string format_count(std::int64_t count);
/// "16,384".
std::string format_grouped(std::int64_t count);
/// "1 node" or "2,048 nodes".
std::string counted(std::int64_t count, std::string_view noun);

// Rounded to `digits` significant digits, in a form that the matching parser reads.
std::string format_number(double value, int digits = 3);             ///< "0.0123", "12.0", "4568"
std::string format_bytes(double bytes, int digits = 3);              ///< "1.50 GB"
std::string format_binary_bytes(double bytes, int digits = 3);       ///< "1.40 GiB"
std::string format_bytes_per_s(double bytes_per_s, int digits = 3);  ///< "5.00 GB/s"
std::string format_bits_per_s(double bytes_per_s, int digits = 3);   ///< "40.0 Gb/s"
std::string format_seconds(double seconds, int digits = 3);          ///< "25.0 us"
std::string format_flops_per_s(double flops_per_s, int digits = 3);  ///< "312 TFLOP/s"

}  // namespace attn2d
