#pragma once

#include <functional>
#include <map>
#include <string>

#include "attn2d/cli/command.hpp"
#include "attn2d/cli/report.hpp"

// Each command is the source file of its name in this folder.
namespace attn2d {

/// Takes a command's report. The command may still fail afterwards, as a sweep that was cut short.
using ReportSink = std::function<void(Report report, Format format)>;
/// Texts that --topology, --packs and --lengths take in place of the files of these names.
using GivenFiles = std::map<std::string, std::string>;

// Python runs these three too.
Command compare_command(const ReportSink& deliver, const GivenFiles& files = {});
Command plan_command(const ReportSink& deliver, const GivenFiles& files = {});
Command sweep_command(const ReportSink& deliver, const GivenFiles& files = {});

Command schedule_command();
Command collective_command();
Command calibrate_command();
Command list_command();

}  // namespace attn2d
