#pragma once

#include <string>
#include <vector>

#include "attn2d/runtime/run/run.hpp"
#include "attn2d/support/json.hpp"

// The measurement records that `attn2dsim calibrate` reads. docs/running.md gives the format.
namespace attn2d {

/// Of attn2d and of the libraries that this rank uses.
Json versions_of(const Worker& worker);

/// The measurement of a whole run.
Json attention_measurement(const Schedule& schedule, const RunResult& result);

void write_record(const std::string& path, const Worker& worker,
                  const std::vector<Json>& measurements);

/// For the rows so far, which then outlive whatever ends the job: a launcher leaves little time
/// between SIGTERM and SIGKILL. A pipe gets nothing, as it takes only one record.
void write_unfinished_record(const std::string& path, const Worker& worker,
                             const std::vector<Json>& measurements);

/// Throws InputError unless this job's record can be written there, in place of no other file.
void check_record_path(const std::string& path, const Worker& worker);

}  // namespace attn2d
