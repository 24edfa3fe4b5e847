// Flags, traces and exit statuses are mostly tested through the programs, in tests/programs.
#include <gtest/gtest.h>

#include <limits>

#include "attn2d/cli/console.hpp"
#include "attn2d/cli/report.hpp"
#include "attn2d/cli/table.hpp"

namespace attn2d {
namespace {

TEST(Json, IsValidWhateverItHolds) {
  const Json record = {{"text", "a\"\n\xE9"},
                       {"nan", std::numeric_limits<double>::quiet_NaN()},
                       {"big", (std::int64_t{1} << 60) + 1},
                       {"list", std::vector{1, 2}},
                       {"yes", true}};
  EXPECT_EQ(dump_json(record),
            R"({"text":"a\"\n)"
            "\uFFFD"
            R"(","nan":null,"big":1152921504606846977,"list":[1,2],"yes":true})");
}

TEST(Csv, FlattensAndLinesUpRowsWithOtherFields) {
  Report report;
  report.head["workload"] = Json{{"seq", 8}, {"ranks", 2}};
  report.head["notes"] = std::vector{1};
  report.results = {Json{{"name", "a"}},
                    Json{{"name", "b"}, {"step", Json{{"s", 0.5}}}, {"ranks", 4}}};
  EXPECT_EQ(render(report, Format::kCsv),
            "name,step.s,seq,ranks,format\n"
            "a,,8,2,1\n"
            "b,0.5,8,4,1\n");
}

TEST(Csv, TextStaysText) {
  Report report;
  report.results = {Json{{"a", "=1+1"}, {"b", "x,\"y\"\nz"}, {"c", -1}, {"d", "null"}}};
  EXPECT_EQ(render(report, Format::kCsv), "a,b,c,d,format\n'=1+1,\"x,\"\"y\"\"\nz\",-1,null,1\n");
}

TEST(Table, AlignsColumnsAndLetsRemarksRunOn) {
  Table table({{"name", Align::kLeft}, {"step\ntime"}, {"n"}});
  table.add_row({"caf\u00E9", "1.00 s", "12"});
  table.add_row({"b", "cannot run at all"});
  EXPECT_EQ(table.text(),
            "        step\n"
            "name    time   n\n"
            "----  ------  --\n"
            "caf\u00E9  1.00 s  12\n"
            "b     cannot run at all\n");
}

TEST(Paragraph, WrapsUnderItsLead) {
  const std::string word(60, 'x');
  EXPECT_EQ(paragraph(word + " y " + word, "- "), "- " + word + " y\n  " + word + "\n");
}

TEST(Progress, ExtrapolatesTheTimeLeft) {
  EXPECT_EQ(progress_line("sweep", 12, 48, 30), "sweep: 12 of 48 (25%), about 1 min 30 s left");
}

}  // namespace
}  // namespace attn2d
