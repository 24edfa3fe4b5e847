#include <fmt/core.h>

#include "attn2d/cli/report.hpp"
#include "attn2d/cli/table.hpp"
#include "attn2d/cli/workload_flags.hpp"
#include "attn2d/runtime/commands/commands.hpp"
#include "attn2d/runtime/files/record.hpp"
#include "attn2d/runtime/probe/probe.hpp"

namespace attn2d {
namespace {

struct ProbeArguments {
  WorkloadFlags workload;
  JobFlags job;
  ProbeSettings settings;
  std::string out_path;
};

std::string probe_summary(const Worker& worker, std::size_t measurements, const std::string& path) {
  std::string text =
      fmt::format("Wrote {} measurements to {}. Fit a topology to them with `attn2dsim calibrate`.",
                  measurements, path);
  if (worker.world.size() == 1) {
    text += " One rank times no link: give --ranks, or start it with mpirun or srun.";
  }
  return paragraph(describe_job(worker), "Machine: ") + paragraph(text);
}

void probe_on(Worker& worker, const ProbeArguments& arguments) {
  ProbeSettings settings = arguments.settings;
  agree(worker.world, [&] {
    settings.shape = choose_job_workload(worker.world, arguments.workload,
                                         {.heads = 8,
                                          .head_dim = 128,
                                          .type = worker.kind.default_type,
                                          .ranks = worker.world.size()})
                         .workload;
  });
  worker.choose_kernels(settings.shape, arguments.job.wants_cudnn);
  agree(worker.world, [&] { worker.backend.device->accept(settings.shape, worker.uses_cudnn); });
  on_rank_0(worker.world, [&] { check_record_path(arguments.out_path, worker); });
  settings.on_progress = [&](const std::vector<Json>& rows) {
    on_rank_0(worker.world, [&] { write_unfinished_record(arguments.out_path, worker, rows); });
  };
  const std::vector<Json> measurements = run_probe(worker, settings);
  on_rank_0(worker.world, [&] {
    write_record(arguments.out_path, worker, measurements);
    Report report;
    report.text = probe_summary(worker, measurements.size(), arguments.out_path);
    report.warnings = worker.backend.warnings;
    print_report(report, Format::kTable);
  });
}

}  // namespace

Command probe_command(const Launcher& launcher) {
  auto arguments = std::make_shared<ProbeArguments>();
  Command command{"probe",
                  "Times transfers, collectives, kernels and GEMMs for `attn2dsim calibrate`",
                  {"attn2drun probe --ranks 2 --out probe.json",
                   "mpirun -np 16 attn2drun probe --model 175B --out probe.json"}};
  Flags& flags = command.flags;
  flags.text("--out", "FILE", "Where the record goes", arguments->out_path).required = true;
  flags.value("--longest", "SECONDS",
              "Each series grows until one operation takes this long (default 0.1)",
              [&settings = arguments->settings](const std::string& text) {
                settings.longest_s = parse_duration_flag(text);
              });
  flags.count("--iterations", "Timed runs of each size, of which the median counts (default 3)",
              arguments->settings.iterations, 1, 1000);
  declare_workload_flags(flags, arguments->workload, workload_defaults_help());
  for (const char* name : {"--seq", "--mask", "--window", "--documents", "--pass"})
    flags.remove(name);
  declare_job_flags(flags, arguments->job);
  command.run = [arguments, &launcher] {
    launcher.run(arguments->job, arguments->workload.ranks,
                 [&](Worker& worker) { probe_on(worker, *arguments); });
  };
  return command;
}

}  // namespace attn2d
