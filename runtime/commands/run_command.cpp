#include <fmt/core.h>

#include <algorithm>
#include <charconv>
#include <filesystem>
#include <limits>

#include "attn2d/cli/console.hpp"
#include "attn2d/cli/report.hpp"
#include "attn2d/cli/workload_flags.hpp"
#include "attn2d/runtime/commands/commands.hpp"
#include "attn2d/runtime/commands/run_report.hpp"
#include "attn2d/runtime/files/input_folder.hpp"
#include "attn2d/runtime/files/output_folder.hpp"
#include "attn2d/runtime/files/record.hpp"
#include "attn2d/support/text.hpp"

namespace attn2d {
namespace {

constexpr int kMaxIterations = 1000000;

struct RunArguments {
  WorkloadFlags workload;
  std::vector<Spec> specs;
  JobFlags job;
  RunSettings settings{.iterations = 3, .warmup = 1};
  Format format = Format::kTable;
  std::string input_folder, output_folder, trace_path, record_path;
  std::optional<TensorLayout> layout;
};

double parse_scale(const std::string& given) {
  // Far beyond any model's, and far within what the kernels' fp32 arithmetic takes.
  constexpr double kLeast = 1e-9;
  constexpr double kMost = 1e9;
  const std::string_view text = trim(given);
  double scale = 0;
  const char* const end = text.data() + text.size();
  if (std::from_chars(text.data(), end, scale).ptr == end && scale >= kLeast && scale <= kMost)
    return scale;
  throw InputError(fmt::format("{} must be a number from {:g} to {:g}, such as 0.125", quote(given),
                               kLeast, kMost));
}

/// One rank's part in the command.
class RunJob {
 public:
  RunJob(Worker& worker, const RunArguments& arguments)
      : worker_(worker),
        world_(worker.world),
        arguments_(arguments),
        settings_(arguments.settings) {
    agree(world_, [this] { choose_inputs(); });
    worker.choose_kernels(chosen_.workload, arguments.job.wants_cudnn);
    on_rank_0(world_, [this] { check_output_paths(); });
    settings_.trace = !arguments.trace_path.empty();
    if (!arguments.output_folder.empty()) {
      settings_.take_outputs = [&arguments](World& world, const RankOutputs& outputs) {
        write_output_folder(world, outputs, arguments.output_folder,
                            arguments.layout.value_or(kBshd));
      };
    }
  }

  void run() {
    const std::vector<Outcome> outcomes = run_all();
    const auto ran = [](const Outcome& outcome) { return outcome.result.has_value(); };
    if (std::none_of(outcomes.begin(), outcomes.end(), ran)) throw InputError(outcomes[0].reason);

    on_rank_0(world_, [&] {
      Report report = run_report(worker_, chosen_, settings_, outcomes);
      if (input_folder_) {
        const std::vector<std::string>& doubts = input_folder_->warnings();
        report.warnings.insert(report.warnings.begin(), doubts.begin(), doubts.end());
      }
      print_report(report, arguments_.format);
      write_files(outcomes);
    });
    for (const Outcome& outcome : outcomes) {
      const std::string failure = failure_of(outcome, settings_);
      if (!failure.empty()) throw AgreedFailure(failure);
    }
  }

 private:
  void choose_inputs() {
    WorkloadFlags flags = arguments_.workload;
    if (!arguments_.input_folder.empty()) {
      input_folder_.emplace(arguments_.input_folder, flags, arguments_.layout).set_shape(flags);
    }
    chosen_ = choose_job_workload(world_, flags,
                                  {.seq = 2048,
                                   .heads = 8,
                                   .head_dim = 64,
                                   .type = worker_.kind.default_type,
                                   .ranks = world_.size(),
                                   .ranks_per_node = worker_.layout.ranks_per_node});
    if (settings_.lone_rank &&
        (world_.size() > 1 || *settings_.lone_rank >= chosen_.workload.ranks)) {
      throw InputError("--rank times one of --ranks, counted from 0, in one process");
    }
    if (input_folder_) settings_.inputs = input_folder_->source(chosen_.workload.type);
  }

  void check_output_paths() const {
    const std::string& trace = arguments_.trace_path;
    const std::string& record = arguments_.record_path;
    if (!trace.empty()) check_trace_path(trace);
    if (!record.empty()) check_record_path(record, worker_);
    const auto resolved = [](const std::string& path) {
      return std::filesystem::weakly_canonical(std::filesystem::absolute(path));
    };
    if (!trace.empty() && !record.empty() && !is_written_directly(record) &&
        resolved(trace) == resolved(record)) {
      throw InputError("--trace and --record name the same file; give each its own");
    }
    if (!arguments_.output_folder.empty()) {
      prepare_output_folder(arguments_.output_folder, chosen_.workload);
    }
  }

  std::vector<Outcome> run_all() {
    const std::size_t iterations_each = settings_.warmup + settings_.iterations;
    Progress progress("iterations", arguments_.specs.size() * iterations_each);
    std::size_t done = 0;
    RunSettings settings = settings_;
    if (world_.rank() == 0) settings.after_iteration = [&] { progress.update(++done); };
    std::vector<Outcome> outcomes;
    for (const Spec& spec : arguments_.specs) {
      outcomes.push_back(run_one(spec, settings));
      done = outcomes.size() * iterations_each;
      const std::string& record = arguments_.record_path;
      if (record.empty() || !outcomes.back().result) continue;
      measurements_.push_back(
          attention_measurement(outcomes.back().schedule, *outcomes.back().result));
      on_rank_0(world_, [&] { write_unfinished_record(record, worker_, measurements_); });
    }
    return outcomes;
  }

  Outcome run_one(const Spec& spec, const RunSettings& settings) {
    Outcome outcome{.schedule = {.spec = to_string(spec)}};
    try {
      outcome.schedule = make_schedule(spec, chosen_.workload);
      outcome.result = run_schedule(worker_, outcome.schedule, settings);
    } catch (const Infeasible& error) {
      outcome.reason = error.what();
    }
    return outcome;
  }

  void write_files(const std::vector<Outcome>& outcomes) const {
    std::optional<TraceFile> trace;
    if (settings_.trace) trace.emplace(arguments_.trace_path, TraceOrigin::kMeasured);
    for (const Outcome& outcome : outcomes) {
      if (trace && outcome.result) trace->add(outcome.schedule, outcome.result->trace);
    }
    if (trace) trace->commit();
    if (!arguments_.record_path.empty())
      write_record(arguments_.record_path, worker_, measurements_);
  }

  Worker& worker_;
  World& world_;
  const RunArguments& arguments_;
  RunSettings settings_;
  std::optional<InputFolder> input_folder_;
  ChosenWorkload chosen_;
  std::vector<Json> measurements_;  ///< for --record
};

void declare_run_flags(Flags& flags, RunArguments& arguments) {
  declare_workload_flags(flags, arguments.workload, workload_defaults_help());
  declare_algorithm_flag(flags, arguments.specs, kBaselineAlgorithm);
  declare_job_flags(flags, arguments.job);

  RunSettings& settings = arguments.settings;
  flags.section("Run");
  flags.toggle("--check", "Compare with the fp64 reference; exit 1 past the tolerance",
               settings.check);
  flags.count("--iterations", "Timed runs, of which the median counts (default 3)",
              settings.iterations, 1, kMaxIterations);
  flags.count("--warmup", "Runs before those (default 1)", settings.warmup, 0, kMaxIterations);
  flags.count("--rank", "Time only this rank's kernels, on one device, with transfers skipped",
              settings.lone_rank, 0, std::numeric_limits<int>::max());
  flags.count("--seed", "Of the random inputs (default 0)", settings.seed, 0,
              std::numeric_limits<std::int64_t>::max());
  flags.value("--scale", "X", "Multiplies the scores before the softmax (default 1/sqrt(head dim))",
              [&settings](const std::string& text) { settings.scale = parse_scale(text); });
  flags.text("--input", "DIR", "Read q.npy, k.npy, v.npy and do.npy, which set the shape",
             arguments.input_folder);
  flags.choice(
      "--input-layout",
      "The axes of the .npy files read and written (default bshd: [batch, seq, heads, dim])",
      arguments.layout, {{kBshd.name, kBshd}, {kBhsd.name, kBhsd}, {kSbhd.name, kSbhd}});

  flags.section("Output");
  declare_format_flag(flags, arguments.format);
  declare_trace_flag(flags, arguments.trace_path);
  flags.text("--output", "DIR", "Write o.npy, lse.npy, dq.npy, dk.npy and dv.npy, in float32",
             arguments.output_folder);
  flags.text("--record", "FILE", "Write the times as a record for `attn2dsim calibrate`",
             arguments.record_path);
}

}  // namespace

Command run_command(const Launcher& launcher) {
  auto arguments = std::make_shared<RunArguments>();
  Command command{
      "attn2drun",
      "Runs attention split across ranks, on CPUs or GPUs, and times it",
      {"attn2drun --algorithm attn2d-o --ranks 16 --seq 4096 --heads 4 --head-dim 64 --check",
       "mpirun -np 4 attn2drun --algorithm all --seq 4K --trace run.json",
       "attn2drun --ranks 4 --input tensors --output results"}};
  declare_run_flags(command.flags, *arguments);
  command.run = [arguments, &launcher] {
    if (arguments->specs.empty()) arguments->specs = {parse_spec(kBaselineAlgorithm)};
    if (!arguments->output_folder.empty() && arguments->specs.size() > 1) {
      throw InputError("--output holds the results of one algorithm; give --algorithm just one");
    }
    if (arguments->layout && arguments->input_folder.empty() && arguments->output_folder.empty()) {
      throw InputError("--input-layout describes .npy files; give --input or --output with it");
    }
    const bool alone = arguments->settings.lone_rank.has_value();
    if (alone && (arguments->settings.check || !arguments->output_folder.empty() ||
                  !arguments->record_path.empty())) {
      throw InputError(
          "--rank skips transfers, so it gives nothing to --check, --output or --record");
    }
    launcher.run(arguments->job, alone ? std::nullopt : arguments->workload.ranks,
                 [&](Worker& worker) { RunJob(worker, *arguments).run(); });
  };
  return command;
}

}  // namespace attn2d
