#pragma once

#include <string>
#include <vector>

#include "attn2d/cli/value.hpp"
#include "attn2d/runtime/run/run.hpp"

// The measurement records that `attn2dsim calibrate` reads. docs/running.md gives the format.
namespace attn2d {

/// Of attn2d and of the libraries that this rank uses.
Record versions_of(const Worker& worker);

/// The fields that give a kernel's or a run's heads and type.
Record head_fields(const Workload& workload);

/// The measurement of a whole run.
Record attention_measurement(const Schedule& schedule, const RunResult& result);

/// Throws InputError unless this job's times can go to a record at `path`.
void check_recordable(const std::string& path, const Worker& worker);

void write_record(const std::string& path, const Worker& worker,
                  const std::vector<Record>& measurements);

}  // namespace attn2d
