#include "attn2d/support/units.hpp"

#include <cmath>
#include <random>

#include "support/helpers.hpp"

namespace attn2d {
namespace {

template <typename Number>
void expect_refused(Number (*parse)(std::string_view), std::initializer_list<const char*> texts,
                    const std::string& cause) {
  for (const char* text : texts) EXPECT_THAT([&] { parse(text); }, is_refused_with(cause)) << text;
}

TEST(Units, CountsAreBinary) {
  for (const char* text : {"131072", "128K", "128k", " 128 K ", "128Ki", "131_072", "+0.125M"}) {
    EXPECT_EQ(parse_count(text), 131072) << text;
  }
  EXPECT_EQ(parse_count("1m"), 1048576);
  EXPECT_EQ(parse_count("1e6"), 1000000);
  EXPECT_EQ(parse_count("010"), 10);
}

TEST(Units, BadCountsNameTheirFault) {
  expect_refused(parse_count, {"", "K", "nan", "inf", "+-1", "many"}, "not a number");
  expect_refused(parse_count, {"-1", "-0"}, "negative");
  expect_refused(parse_count, {"1.5", "0.3K"}, "not a whole number");
  expect_refused(parse_count, {"131,072"}, "comma");
  expect_refused(parse_count, {"0x10", "12 3", "1KK", "4i", "128KB"}, "unknown unit");
  expect_refused(parse_count, {"99999999999999999999", "9999999999G"}, "too large");
  expect_refused(parse_count, {"1e999"}, "out of range");
}

TEST(Units, SizesAreDecimalUnlessMarkedBinary) {
  for (const char* text : {"80GB", "80 GB", "80\u00A0GB", "80000 MB", "8e10", "80 Gbytes"}) {
    EXPECT_EQ(parse_bytes(text), 80e9) << text;
  }
  for (const char* text : {"80GiB", "80 gib", "80Gi"}) EXPECT_EQ(parse_bytes(text), 80 * 0x1p30);
  expect_refused(parse_bytes, {"80gb", "80Gb", "80 mb"}, "bits or bytes");
  expect_refused(parse_bytes, {"80G"}, "decimal or binary");
}

TEST(Units, RatesTellBitsFromBytes) {
  for (const char* text : {"400Gbps", "400 Gb/s", "400gbps", "400 Gbit/s", "400 gbits/sec",
                           "0.4Tb/s", "50GB/s", "50 GB / s", "50GBps", "50 gbytes/s"}) {
    EXPECT_DOUBLE_EQ(parse_bytes_per_s(text), 50e9) << text;
  }
  EXPECT_EQ(parse_bytes_per_s("1GiB/s"), 0x1p30);
  expect_refused(parse_bytes_per_s, {"50gb/s", "50 GBPS", "50 mb/sec"}, "bits or bytes");
  expect_refused(parse_bytes_per_s, {"400"}, "no unit");
  expect_refused(parse_bytes_per_s, {"400G", "50GB"}, "not a rate");
  expect_refused(parse_bytes_per_s, {"4 G/s", "4 XB/s"}, "unknown unit");
}

TEST(Units, TimesAndFlopsNeedAUnit) {
  for (const char* text : {"25us", "25 \u00B5s", "25\u03BCs", "0.025 ms", "25000ns", "25 US"}) {
    EXPECT_DOUBLE_EQ(parse_seconds(text), 25e-6) << text;
  }
  for (const char* text : {"312TFLOP/s", "312 TFLOPS", "312 tflops", "0.312 PFLOP/s"}) {
    EXPECT_DOUBLE_EQ(parse_flops_per_s(text), 312e12) << text;
  }
  expect_refused(parse_seconds, {"25"}, "no unit");
  expect_refused(parse_flops_per_s, {"312"}, "no unit");
}

TEST(Units, PrintThreeDigitsInTheUnitThatSuits) {
  EXPECT_EQ(format_seconds(25e-6), "25.0 us");
  EXPECT_EQ(format_seconds(0.9996), "1.00 s");
  EXPECT_EQ(format_seconds(4567.8), "4568 s");
  EXPECT_EQ(format_number(9.996), "10.0");
  EXPECT_EQ(format_bytes(12), "12 B");
  EXPECT_EQ(format_bytes(1.5e9), "1.50 GB");
  EXPECT_EQ(format_binary_bytes(1.5e9), "1.40 GiB");
  EXPECT_EQ(format_bits_per_s(5e9), "40.0 Gb/s");
  EXPECT_EQ(format_count(131072), "128K");
  EXPECT_EQ(format_count(1000), "1000");
  EXPECT_EQ(format_grouped(-123456), "-123,456");
  EXPECT_EQ(counted(2048, "node"), "2,048 nodes");
}

TEST(Units, WhatIsPrintedReadsBack) {
  std::mt19937 random(1);
  for (int trial = 0; trial < 300; ++trial) {
    const double value = std::pow(10, std::uniform_real_distribution(3.1, 16.0)(random));
    EXPECT_NEAR(parse_bytes(format_bytes(value, 6)) / value, 1, 1e-5);
    EXPECT_NEAR(parse_bytes(format_binary_bytes(value, 6)) / value, 1, 1e-5);
    EXPECT_NEAR(parse_bytes_per_s(format_bytes_per_s(value, 6)) / value, 1, 1e-5);
    EXPECT_NEAR(parse_bytes_per_s(format_bits_per_s(value, 6)) / value, 1, 1e-5);
    EXPECT_NEAR(parse_flops_per_s(format_flops_per_s(value, 6)) / value, 1, 1e-5);
    EXPECT_NEAR(parse_seconds(format_seconds(1 / value, 6)) * value, 1, 1e-5);
  }
}

}  // namespace
}  // namespace attn2d
